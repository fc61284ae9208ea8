"""An unfolded message-passing detector."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.ops.operator import Offset, per_frame
from omod_torch.unfolding.detector import Problem
from omod_torch.unfolding.network import Unfolded
from omod_torch.unfolding.result import Detection
from omod_torch.unfolding.stopping import Recorder
from omod_torch.unfolding.symbols import decide_softly, posterior

# Each parameter's starting value, and the map that keeps it in its range.
_PARAMETERS: dict[str, tuple[float, Callable[[Tensor], Tensor]]] = {
    "spread": (0.0, torch.exp),
    "onsager": (0.0, torch.exp),
    "step": (0.0, torch.exp),
    "momentum": (0.0, torch.clone),
    "memory": (0.0, torch.clone),
    "noise": (0.0, torch.exp),
    "mix": (1.4, torch.sigmoid),
    "interference": (-3.0, torch.exp),
}
_RIDGE = 0.01
"""Added to G before it is inverted, as a fraction of each user's mean diagonal."""


class DeepAMP(Unfolded):
    """Approximate message passing with a preconditioner, and eight learned scalars a layer.

    With v the symbols' posterior variance, per real dimension:

        v_p = spread · mean(variance that v gives to A s);  c = √(v_p + σ²)
        p   = A s - onsager · v_p g_before;  g = q ψ(q p / c) / c;  τ = mean(-ψ') / c²
        d   = ((1 - mix) / diag(G) + mix · G⁻¹) Aᴴ g / τ
        r   = s + step · d + momentum · (s - s_before) + memory · (r_before - s)
        s, v = the QAM posterior given r, with the variance
               ((1 - mix) / diag(G) + mix · diag(G⁻¹)) (noise / τ + interference · v_p)

    G is inverted once per channel. Before its map to a valid range, each scalar is an affine
    function of the noise's share of the received amplitude, so one model spans a wide SNR range.
    """

    name = "deep_amp"

    def __init__(
        self, qam: int, *, layers: int = 5, hold_snr_db: float | None = None, **common: Any
    ) -> None:
        super().__init__(qam, layers=layers, hold_snr_db=hold_snr_db, **common)
        start = torch.tensor([value for value, _ in _PARAMETERS.values()])[:, None].repeat(
            1, layers
        )
        start[list(_PARAMETERS).index("mix"), -1] = -1.1
        self.base, self.slope = nn.Parameter(start), nn.Parameter(torch.zeros_like(start))

    def table(self, share: Tensor | float = 0.0) -> dict[str, Tensor]:
        """The parameters `[..., layers]` where the noise has this `share [..., 1, 1]`."""
        raw = self.base + self.slope * share
        if isinstance(share, Tensor):
            raw = raw.to(share.dtype)
        return {
            name: limit(row)
            for (name, (_, limit)), row in zip(_PARAMETERS.items(), raw.unbind(-2), strict=True)
        }

    def exported(self) -> dict[str, Tensor]:
        both = torch.stack((self.base, self.slope), dim=1)
        return dict(zip(_PARAMETERS, both.unbind(), strict=True))

    def detect(self, problem: Problem) -> Detection:
        op, sigma, width = problem.op, self.held_sigma(problem), self.constellation.width
        table = self.table(sigma * (sigma.square() + problem.spread**2).rsqrt())
        layers = zip(
            *(p.permute(2, 0, 1)[..., None, None].contiguous().unbind() for p in table.values()),
            strict=True,
        )
        diagonal = op.gram.diagonal()
        ridge = _RIDGE * diagonal.sum((2, 3), keepdim=True) / (2 * op.used) + 1e-9
        inverse = op.gram.inverse(ridge, shared=True)
        channel = (diagonal, inverse.diagonal(), ridge)

        s = r = before = op.zeros()
        uncertainty, previous = torch.full_like(sigma, problem.spread**2), None
        recorder = Recorder(s) if problem.trace else None
        for spread, onsager, *weights in layers:
            v_p = spread * uncertainty
            c = torch.addcmul(v_p, sigma, sigma).sqrt()
            if previous is None:
                score, slope, samples = op.message(None, c)
            else:
                score, slope, samples = op.message(
                    s, c, Offset(samples, None, -onsager * v_p / previous)
                )
            state = (s, before, r, score, inverse.times(score), c, slope, v_p)
            before, (s, r, noise, power) = (
                s,
                op.map(_layer, *state, *channel, *weights, width=width),
            )
            uncertainty, previous = per_frame(power) / (2 * op.antennas * op.subcarriers), c
            if recorder is not None:
                recorder.add(s, op.loss(s, sigma))
        result = decide_softly(op, self.constellation, s, self.layers, r, noise)
        assert result.llr is not None
        result.llr = self.calibrated(problem, result.llr)
        result.trace = recorder.trace() if recorder else None
        return result


def _layer(xp: Any, *values: Any, width: int) -> Any:
    s, before, r, score, solved, c, slope, v_p, diagonal, inverse_diagonal, ridge = values[:11]
    step, momentum, memory, noise, mix, interference = values[11:]
    gain, direct = c / xp.clamp_min(slope, 1e-4), (1 - mix) / (diagonal + ridge)
    r = (
        s
        + (step * gain) * (direct * score + mix * solved)
        + momentum * (s - before)
        + memory * (r - s)
    )
    noise = (direct + mix * inverse_diagonal) * (noise * c * gain + interference * v_p)
    s, variance = posterior(xp, r, noise, width)
    return s, r, noise, xp.total(diagonal * variance)
