"""The prepared problem: all that a network's layers ask of the frames."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omod_torch.link import Constellation
from omod_torch.ops.elementwise import as_complex, as_pairs, like
from omod_torch.ops.operator import Message, per_frame
from omod_torch.ops.steps import each_leaf
from omod_torch.runtime import Problem
from omod_torch.steps import em, faults, symbols
from omod_torch.steps.lmmse import WeightedGram
from omod_torch.steps.priors import Prior, prox
from omod_torch.steps.symbols import Gaussian
from omod_torch.steps.units import antenna_weights, comparators, mean_slope, score, score_and_slope


class Prepared:
    """B frames, ready for the layers of a network.

    The channel A = Fᴴ H has unit gain. Each antenna counts by what its own SNR is worth: on an
    even array G below is AᴴA, and on an uneven one it weights the antennas. Stuck comparators are
    left out, and offsets that show in the ADC outputs are removed.

    An estimate `s` is a complex tensor `[B, N, W]`. Every method also takes it as real pairs
    `[B, N, W, 2]`, and then answers in pairs.

    Attributes:
        sigma: `[B, 1, 1]` the noise's standard deviation per real dimension, held at the model's
            floor.
        spread: the signal's, at an antenna of average gain.
        op: the operator on real pairs, for steps of your own; see `Operator.sweep`.
        power: `[B, 1, M, 2]` the signal's variance at each comparator.
        origin: the complex estimate 0, on which `score` spares half of its pass. Do not write to
            it.
        screening: what the ADC outputs show of the hardware before any symbol is known.
        weighted: the antennas' weights, and G.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class EM(unfolding.Network):
        ...     def layer(self, problem, s, weights):  # `problem` is a Prepared
        ...         return problem.m_step(problem.e_step(s))
        >>> frames = omod.System(16, 2, 16, 16).sample(3, -10.0, torch.Generator().manual_seed(0))
        >>> EM(16, layers=2, backend="portable")(frames.q, frames.h, frames.noise_var).llr.shape
        torch.Size([3, 2, 16, 4])
    """

    def __init__(self, problem: Problem, noise_floor: float = 0.0) -> None:
        self._hold(problem, noise_floor)
        op, noise = problem.op, problem.sigma.square()
        self.screening = faults.screen(op, self.power, noise, op.used / op.subcarriers)
        found, top = self.screening.faults, op.adc.top
        given = self.power, noise, self.spread**2, op.step
        weights = op.map(antenna_weights, *given, top=top)
        if self.screening.density is not None:
            weights = weights * self.screening.density
        self.weighted = WeightedGram.of(op, weights * found.working)
        noise, sigma = noise + self.screening.offset_variance, self.sigma[..., None]
        hardware = found, sigma, op.step, noise_floor
        self._at = op.map(comparators, self.power, noise, *hardware)

    def _hold(self, problem: Problem, noise_floor: float) -> None:
        self.op, self.frames, self.power = problem.op, problem, problem.power()
        self.spread, self.alphabet, self.origin = problem.spread, problem.alphabet, self.zeros()
        self.sigma = problem.sigma.clamp_min(noise_floor * problem.spread)[..., 0]
        self.priors = problem.priors
        self._diagonal: Tensor | None = None
        self._step_size: Tensor | None = None

    def assumed(self) -> faults.Faults[Tensor] | None:
        """The faults that `score` allows for."""
        return self.screening.faults._replace(flip_rate=0 * self.power)

    def zeros(self) -> Tensor:
        """The complex estimate 0."""
        return as_complex(self.op.zeros())

    def score(self, s: Tensor | None, floor: Tensor | float | None = None) -> Tensor:
        """σ times the gradient of the log-likelihood, in one pass over the channel.

        For one bit that is Aᴴ (q ψ(q (A s - t) / σ)). A `floor` is added to Φ inside ψ: a sign that
        is less likely than that no longer counts, so that a faulty one cannot ruin the frame.
        None for `s` stands for pairs of 0, and spares half the pass.
        """
        given = self._pairs(s), self._at, floor
        return like(self.op.sweep(score, *given, top=self.op.adc.top)[0], s)

    def message(self, s: Tensor | None, floor: Tensor | float | None = None) -> Message:
        """`score` on real pairs, with each frame's mean of -σ ∂g/∂p. None stands for s = 0."""
        given = self._pairs(s), self._at, floor
        score, slopes = self.op.sweep(score_and_slope, *given, top=self.op.adc.top)
        return Message(score, per_frame(slopes) / self.op.samples)

    def _pairs(self, s: Tensor | None) -> Tensor | None:
        return None if s is self.origin else as_pairs(s)

    def sweep(self, step: Callable[..., Any], s: Tensor, *values: Any, **constants: Any) -> Tensor:
        """Aᴴ `step(xp, z, q, *values, **constants)`: the score of a likelihood of your own.

        z is A s, less any thresholds. The step sees the real and the imaginary parts one by one,
        and returns one value.
        """
        return self.op.sweep(step, s, *values, **constants)[0]

    def gram(self, s: Tensor) -> Tensor:
        """G s."""
        return self.weighted.matrices.times(s)

    def gram_matrices(self) -> Tensor:
        """G itself: complex `[B, N, N, W]`."""
        units = torch.eye(self.op.users, dtype=self.origin.dtype, device=self.origin.device)
        return torch.stack([self.gram(self.origin + unit[:, None]) for unit in units], 2)

    def solve(self, x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """(G + shift)⁻¹ x, for a `shift` that is a number or real `[B or 1, N or 1, W or 1]`."""
        shift = (self.weighted.least_shift * 0 + as_pairs(shift)).maximum(self.weighted.least_shift)
        return like(self.weighted.matrices.solve(shift, as_pairs(x).contiguous()).product, x)

    def e_step(self, s: Tensor) -> Tensor:
        """G s + σ · score(s): the target of EM's M-step, Aᴴ E[ADC input | q, s].

        This is `unfolding.e_step`, with its `Target` multiplied out for `m_step`.
        """
        target = em.e_step(self, s if s.is_complex() else as_complex(s))
        return like(as_pairs(self.gram(target.anchor) + target.excess), s)

    def m_step(self, target: Tensor, precision: Tensor | float | None = None) -> Tensor:
        """EM's M-step for the `target` of `e_step`, under a Gaussian prior: (G + σ² λ)⁻¹ target.

        The prior's `precision` λ is by default the constellation's.
        """
        precision = 2 / self.alphabet.energy if precision is None else precision
        return self.solve(target, self.sigma.square() * precision)

    def prox(self, x: Tensor, prior: Prior, weight: Tensor | float) -> Tensor:
        """The minimiser of ½ ‖z - x‖² + weight · h(z): a proximal M-step for the prior h."""
        return prox(x, weight, 1.0, prior=prior)

    @property
    def diagonal(self) -> Tensor:
        """`[B, N, W, 2]` the diagonal of G, raised a little so that it can be divided by."""
        if self._diagonal is None:
            self._diagonal = self.weighted.matrices.diagonal() + self.weighted.loading()
        return self._diagonal

    @property
    def step_size(self) -> Tensor:
        """`[B, N, W]` what turns the score into a Newton step for each symbol alone."""
        if self._step_size is None:
            sigma = self.sigma[..., None]
            power, op = torch.full_like(sigma, self.spread**2), self.op
            slope = op.map(mean_slope, sigma, power, op.step, top=op.adc.top)
            self._step_size = (sigma / slope)[..., 0] / self.diagonal[..., 0]
        return self._step_size

    @property
    def variance(self) -> Tensor:
        """`[B, N, W]` the error per real dimension of such a step, were all others known."""
        return self.sigma * self.step_size

    def denoise(self, r: Tensor, variance: Tensor | float) -> Gaussian[Tensor]:
        """The posterior of symbols that were seen as `r`, in noise of `variance` per dimension.

        It takes in any `prior_llr`, unless the network has the default `readout`.
        Its variance is per real dimension, and real `[B, N, W]` for a complex `r`.
        """
        cavity = Gaussian(as_pairs(r), as_pairs(variance))
        mean, spread = self.op.map(symbols.posterior, cavity, self.priors, alphabet=self.alphabet)
        return Gaussian(like(mean, r), spread.mean(-1) if r.is_complex() else spread)

    def project(self, x: Tensor) -> Tensor:
        """The nearest points of the constellation's convex hull."""
        return self.map(symbols.into_hull, x, alphabet=self.alphabet)

    def soft_slice(self, x: Tensor, gamma: Tensor | float) -> Tensor:
        """The paper's Ω, for QAM: a sigmoid of slope `gamma` at each threshold."""
        if not isinstance(self.alphabet, Constellation):
            raise ValueError(f"Ω is defined for QAM, not for {self.alphabet}: use `denoise`")
        return self.map(symbols.multilevel_sigmoid, x, gamma, width=self.alphabet.width)

    def map(self, step: Callable[..., Any], *values: Any, **constants: Any) -> Any:
        """Run an elementwise step as one loop: `step(xp, *values, **constants)`.

        The first value is an estimate. If it is complex, so are the results of its shape.
        """
        first = values[0][0] if isinstance(values[0], tuple) else values[0]
        if not first.is_complex():
            return self.op.map(step, *values, **constants)
        found = self.op.map(step, *each_leaf(as_pairs, values), **constants)

        def restored(x: Tensor) -> Tensor:
            return like(x, first) if x.shape[-1] == 2 else x[..., 0] if x.shape[-1] == 1 else x

        if type(found) is tuple:
            return tuple(each_leaf(restored, found))
        return each_leaf(restored, [found])[0]


class Unconditioned(Prepared):
    """The frames as the paper takes them: all antennas alike, and every comparator fault-free.

    It has the methods of `Prepared`, on the same estimates `[B, N, W]`.

    Examples:
        >>> from omod_torch import unfolding
        >>> class Plain(unfolding.Network):
        ...     def prepare(self, problem):
        ...         return unfolding.Unconditioned(problem, self.noise_floor())
    """

    def __init__(self, problem: Problem, noise_floor: float = 0.0) -> None:
        self._hold(problem, noise_floor)
        self._weighted: WeightedGram | None = None

    @property
    def weighted(self) -> WeightedGram:  # type: ignore[override]
        """G is formed only for a network that asks for it."""
        if self._weighted is None:
            self._weighted = WeightedGram.of(self.op, torch.ones_like(self.power))
        return self._weighted

    def assumed(self) -> None:
        return None

    def score(self, s: Tensor | None, floor: Tensor | float | None = None) -> Tensor:
        return like(self.op.score(self._pairs(s), self.sigma[..., None]), s)

    def message(self, s: Tensor | None, floor: Tensor | float | None = None) -> Message:
        return self.op.message(self._pairs(s), self.sigma[..., None])
