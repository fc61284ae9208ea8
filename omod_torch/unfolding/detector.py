"""The frame around every algorithm: its options, its units, and the verdict on its answer."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.guards import choice, flag
from omod_torch.link import Alphabet, adc, alphabet, tone_mask
from omod_torch.link.adc import centred
from omod_torch.ops import OfdmOperator, as_complex, fused_by
from omod_torch.ops.select import BACKENDS
from omod_torch.runtime import Detection, mismatch, pieces, replay
from omod_torch.runtime.batch import Batch, Piece, check_call, has_values
from omod_torch.runtime.mismatch import MISTIMED
from omod_torch.runtime.problem import NO_PRIORS, Problem, bit_priors
from omod_torch.steps import fit
from omod_torch.steps.phases import FEWEST_TONES, Mistiming, mistiming, twisted

SMALLEST_SIGMA = 1e-5
"""Relative to the signal, 100 dB down: q p / σ stays within the range of ψ."""


class Detector(nn.Module):
    """The base of every detector. A subclass writes `detect`.

    Args:
        qam: 4, 16, 64, 256 or 1024.
        modulation: in place of `qam`: `bpsk`, `8psk` or `16psk`.
        data_tones: bool mask `[W]` of the tones in use. `h` is ignored on the others.
        adc_bits: 1 to 4. q holds the odd levels ±1, ±3, ..., ±(2^adc_bits - 1).
        backend: `auto` takes the kernels that apply, `fused` on a CPU and `triton` on a GPU; or one
            of these, or `portable` for plain torch.
        check_inputs: check values as well as shapes, and warn of suspect frames. Switch it off
            to spare a GPU the wait.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class Matched(unfolding.Detector):
        ...     def detect(self, problem):
        ...         pairs = problem.op.matched()  # Aᴴ q, as [B, N, W, 2]
        ...         result = omod.Detection.from_estimate(torch.view_as_complex(pairs), self.qam)
        ...         result.estimate, result.symbols = pairs, torch.view_as_real(result.symbols)
        ...         return result
        >>> frames = omod.System(64, 1, 16, 4).sample(2, 0.0, torch.Generator().manual_seed(0))
        >>> detector = Matched(qam=4, backend="portable")
        >>> detector(frames.q, frames.h, frames.noise_var).bits.equal(frames.bits)
        True
    """

    name = ""
    soft_output = False
    floor = 0.0
    """Added to Φ inside ψ."""
    habits = fit.Habits()
    revision = 1
    """Raised whenever the same inputs and weights come to give other results."""
    replay: bool | None = None
    """True promises that `detect` depends only on its arguments and the model's tensors, treats
    each frame alone and changes nothing else. Its launches are then written down once, and replayed
    without Python. None does so for this package's own code only, and False never."""
    compact = False
    """Whether kernels may hold h in 16 bits a part."""
    stops_alone = False
    """Whether frames on one channel stop one by one."""
    takes_thresholds = True
    """False refuses them. A detector that reads q only through a likelihood in a sweep gets them
    for nothing."""
    survives_bad_input = False
    """Whether `detect` soon ends whatever it is given, so that a device can be checked after it."""
    data_tones: Tensor | None
    _judged = True

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        modulation: str | None = None,
        data_tones: Any = None,
        adc_bits: int = 1,
        backend: str = "auto",
        check_inputs: bool = True,
    ) -> None:
        super().__init__()
        self.constellation = alphabet(qam, modulation)
        self.qam = self.constellation.qam or self.constellation.name
        self.adc_bits = adc.check_bits(adc_bits)
        self.check_inputs = flag("check_inputs", check_inputs)
        self.backend = choice("backend", backend, BACKENDS)
        mask = None if data_tones is None else tone_mask(data_tones)
        self.register_buffer("data_tones", mask, persistent=False)
        self.used_tones = None if mask is None else int(mask.sum())

    def detect(self, problem: Problem) -> Detection:
        """The algorithm. Complex results are returned as real `[B, N, W, 2]`."""
        raise NotImplementedError

    def forward(
        self,
        q: Tensor,
        h: Tensor,
        noise_var: Tensor | float,
        *,
        adc_step: Tensor | float | None = None,
        thresholds: Tensor | None = None,
        prior_llr: Tensor | None = None,
        trace: bool = False,
    ) -> Detection:
        """Detect frames. Leading axes broadcast, and there may be none.

        Args:
            q: `[..., M, W]` complex ADC output in time.
            h: `[..., M, N, W]` complex, `torch.fft.fft(taps, W)`.
            noise_var: variance of the complex noise, a float or `[...]`.
            adc_step: the step of an ADC of 2 bits or more, a float or `[...]`. By default the
                one that `System` would set for this `h` and `noise_var`. One bit has no step.
            thresholds: complex, if the ADC saw its input less these: q = sign(r - thresholds). They
                have the units of h s, and broadcast to q: `[M, 1]` is one for each antenna.
            prior_llr: what is known of the bits beforehand, in the shape of `llr`. Then `llr` is
                extrinsic, and `bits` uses both. Only for detectors with soft output.
            trace: also return the per-iteration records of an iterative detector.
        """
        batch = Batch(q, h, noise_var, adc_step, None, prior_llr, thresholds)
        return self._run(batch, flag("trace", trace))

    def _run(self, batch: Batch, trace: bool) -> Detection:
        check_call(self, batch, self.constellation.bits_per_symbol)
        if batch.channels * batch.repeats == 0:
            return self._empty(batch.h).map(batch.restore)
        found = pieces.run(self, batch, trace)
        result = found[0][0] if len(found) == 1 else Detection.concatenate([x for x, _ in found])
        if trace and result.trace is None:
            raise ValueError(f"{self.name} does not iterate, so it has no trace")
        if self.checks(batch.h) and not self.training:
            causes = found[0][1] if len(found) == 1 else torch.cat([x for _, x in found])
            self._warn_of_suspects(batch, result, causes)
        result.estimate = torch.view_as_complex(result.estimate.contiguous())
        result.symbols = torch.view_as_complex(result.symbols.contiguous())
        if result.calibration is not None:
            result.calibration.offset = as_complex(result.calibration.offset)
        if result.trace is not None and result.trace.iterates is not None:
            result.trace.iterates = as_complex(result.trace.iterates)
        return result if len(batch.lead) == 1 else result.map(batch.restore)

    def _warn_of_suspects(self, batch: Batch, result: Detection, causes: Tensor) -> None:
        stated = batch.noise_var if result.calibration is None else stated_noise(batch)
        causes, *values = pieces.on_the_cpu(causes, *glance(result, stated))
        seen = ""
        if values and looks_mistimed(self.constellation, *values):
            link = self.constellation, self.data_tones, self.adc_bits
            causes, seen = mark_mistimed(batch, result, causes, *link)
        mismatch.warn(self.name, [causes], seen)

    def checks(self, x: Tensor) -> bool:
        """Whether values are to be checked, and can be."""
        return self.check_inputs and has_values(x)

    def pose(
        self, piece: Piece, operator: Callable[..., OfdmOperator], trace: bool = False
    ) -> Problem:
        """Prepare the channels of `piece`, and put everything in their units."""
        q, h, noise_var, step, known, prior_llr, thresholds = piece
        users, size = h.shape[2:4]
        used = self.used_tones or size
        tones = None if self.data_tones is None else self.data_tones.to(h.device)
        op = operator(q, h, used, self.adc_bits, self.floor, tones, self.compact)
        power = users * self.constellation.energy * used / size
        noise_var = op.for_frames(noise_var[:, None, None, None])
        if step is not None and self.adc_bits > 1:
            op.step = op.for_frames(step[:, None, None, None]) / op.unit
        elif self.adc_bits > 1:
            step = adc.step_for(op.power * power + noise_var, self.adc_bits)
            op.step = step.clamp_min(1e-30) / op.unit
        if thresholds is not None:
            op.set_thresholds(thresholds.flatten(0, 1) / op.unit)
        spread, priors = math.sqrt(power / 2), NO_PRIORS
        sigma = ((noise_var / 2).sqrt() / op.unit).clamp_min(SMALLEST_SIGMA * spread)
        if prior_llr is not None:
            priors = bit_priors(prior_llr.flatten(0, 1))
        known = None if known is None else known.flatten(0, 1)
        return Problem(op, sigma, spread, self.constellation, priors, trace, known)

    def solve(self, problem: Problem) -> tuple[Detection, Tensor]:
        """`detect`, judged and with the unused tones cleared; and why each frame is suspect."""
        with fused_by(problem.op):
            result = self.on_data_tones(self.detect(problem))
        if not self._judged:
            return result, torch.zeros_like(result.iterations)
        verdict = fit.assess(problem, result, self.habits)
        if not self.habits.learns_noise:  # what it assumed of the hardware served only that test
            result.calibration = None
        result.suspect = verdict.cause > 0
        if result.llr is not None and not self.training:
            most = verdict.most_llr[:, None, None, None].to(result.llr.dtype)
            result.llr = result.llr.clamp(-most, most)
        return result, verdict.cause

    @contextmanager
    def unjudged(self) -> Iterator[None]:
        """Within the block, inputs are not checked nor answers tested, as in a training step."""
        usual, self._judged, self.check_inputs = self.check_inputs, False, False
        try:
            yield
        finally:
            self.check_inputs = usual
            del self._judged

    def on_data_tones(self, result: Detection) -> Detection:
        if self.data_tones is not None:
            mask = self.data_tones.to(result.bits.device)[:, None]
            result.estimate, result.symbols = result.estimate * mask, result.symbols * mask
            result.bits = result.bits * mask
            result.llr = None if result.llr is None else result.llr * mask
        return result

    def _empty(self, h: Tensor) -> Detection:
        symbols = h.new_zeros(0, *h.shape[-2:])
        result = Detection.from_estimate(symbols, self.qam)
        result.llr = result.bits.to(h.dtype.to_real()) if self.soft_output else None
        result.suspect = result.iterations.bool()
        return result

    def extra_repr(self) -> str:
        return f"qam={self.qam}, adc_bits={self.adc_bits}"

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave the tapes behind."""
        return {k: v for k, v in super().__getstate__().items() if k != replay.ATTRIBUTE}


_GLANCE = 4  # frames: more cost time, and only help at error rates where no cut matters
_MORE_NOISE = 1.25  # sound frames of 32×64 samples show up to 1.2 (`test_timing`)


def glance(result: Detection, stated: Tensor) -> list[Tensor]:
    """The few values from which `looks_mistimed` judges, or none if it cannot."""
    if result.llr is None or result.llr.shape[2] < FEWEST_TONES:
        return []
    llr = result.llr.detach() if result.llr.requires_grad else result.llr
    signs = llr if llr.is_cpu else llr[:_GLANCE, :, :, :2]  # NumPy slices faster
    if result.calibration is None:
        return [signs]
    return [signs, result.calibration.noise_var, stated.detach()]


def looks_mistimed(alphabet: Alphabet, signs: Tensor, *noise: Tensor) -> bool:
    """Whether a frame shows more noise than was stated, or the LLRs are `twisted`. On the CPU."""
    if noise and (noise[0].numpy() > _MORE_NOISE * noise[1].numpy()).any():
        return True
    return bool(alphabet.qam) and twisted(signs.numpy()[:_GLANCE, :, :, :2])


def stated_noise(batch: Batch) -> Tensor:
    """For each frame, in the order of the results."""
    return batch.noise_var.detach().expand(batch.lead).permute(batch.order).flatten()


def mark_mistimed(
    batch: Batch, result: Detection, causes: Tensor, alphabet: Alphabet, tones: Any, bits: int
) -> tuple[Tensor, str]:
    """Mark them in `result`, and clear the LLRs of their turned tones.

    The test costs as much as a linear detector, so it is for calls that `looks_mistimed`. It ends
    if the noisiest frame passes, since a cut is off for all frames alike.

    Returns:
        The `causes` with these frames' own, and a sentence on what the worst frame shows.
    """
    assert result.llr is not None
    size, stated, device = batch.h.shape[-1], stated_noise(batch), batch.h.device
    shown = stated if result.calibration is None else result.calibration.noise_var
    excess = shown / stated.clamp_min(1e-30)
    tones = (torch.ones(size, dtype=torch.bool, device="cpu") if tones is None else tones).cpu()
    found: dict[int, Mistiming] = {}
    for frame in excess.argsort(descending=True).tolist():
        channel, symbol = divmod(frame, batch.repeats)
        piece = batch.piece(channel, channel + 1, symbol, symbol + 1)
        q, h = (as_complex(x.detach().cpu()) for x in (piece.q[0, 0], piece.h[0]))
        if piece.thresholds is not None:
            t = as_complex(piece.thresholds[0, 0].detach().cpu())
            power = float(h[..., tones].abs().square().sum()) / (len(h) * size) * alphabet.energy
            power += float(stated[frame])
            step = float(piece.adc_step or adc.step_for(torch.tensor(power), bits))
            q = centred(q, t, power, step, bits)
        if (error := mistiming(q, h, float(stated[frame]), alphabet, tones)) is not None:
            found[frame] = error
        elif not found:
            return causes, ""
    causes, frames = causes.clone(), list(found)
    causes[frames] = MISTIMED
    result.suspect = (causes > 0).to(device)
    sound = torch.ones_like(result.llr[:, :1, :, :1], device="cpu")
    sound[frames, 0, :, 0] = torch.stack([error.sound for error in found.values()]).to(sound)
    result.llr = result.llr * sound.to(device)
    return causes, f" One is {found[frames[0]]}."
