"""The interface that every algorithm is written against.

An operator holds B observations q = ADC(A s + noise - t) and their matrices A. The comparators'
thresholds t are 0 unless they are set. It works on real tensors. `sweep` and `@` also take an
unknown as a complex tensor `[B, N, W]`, and answer in kind.

| value | shape |
| --- | --- |
| an unknown | `[B, N, W, 2]` |
| one per user | `[B, N, 1, 1]` |
| one per comparator: the real and the imaginary part of each antenna | `[B, 1, M, 2]` |
| one per frame | `[B, 1, 1, 1]` |

Indexing an operator, or its matrices, with a tensor of frame numbers keeps those frames.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self

import torch
from torch import Tensor

from omod_torch.ops import likelihood
from omod_torch.ops.elementwise import as_pairs, like
from omod_torch.ops.steps import ON_TENSORS, Step, TorchMath, V, each_leaf
from omod_torch.simd.expression import Total


class Samples:
    """One value per time sample, as a sweep left them, in a layout private to the operator.

    It stands for `[B, M, W]` complex values. Its only use is as a value of a later sweep.

    Examples:
        >>> from omod_torch import unfolding
        >>> def onsager_pass(op, s, old: unfolding.Samples):
        ...     def step(xp, z, q, old):
        ...         g = q * xp.psi(q * (z - old), 1e-6)
        ...         return g, g
        ...
        ...     return op.sweep(step, s, old)  # Aᴴ g, and g as Samples
    """

    def __init__(self, data: Tensor) -> None:
        self.data = data

    def __getitem__(self, keep: Tensor) -> "Samples":
        return Samples(self.data.index_select(0, keep))


class Spent(Samples):
    """Samples that nothing reads after this sweep, so that it may put its own in their place."""


class Message(NamedTuple):
    """The likelihood's answer to an estimate of the ADC's input."""

    score: Tensor
    """Aᴴ g."""
    slope: Tensor
    """Each frame's mean of -σ ∂g/∂p; for one bit, of -ψ'."""


class Solution(NamedTuple, Generic[V]):
    """With C = (G + diag(shift))⁻¹: C x, and the diagonal of C in the shape of an unknown."""

    product: V
    diagonal: V
    gain: V | None = None
    """The diagonal of C G, where the shift needs a gradient. It equals 1 - shift · diagonal, but
    under a large shift the derivative of that is lost to rounding."""


class Matrices(ABC):
    """Hermitian N×N matrices, one per subcarrier and channel."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """The product with `x [B, N, W, 2]`."""

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.times(x)

    def times(self, x: Tensor) -> Tensor:
        """`apply`, for a complex `x` too. `torch.compile` can trace this, and not `@`."""
        return like(self.apply(as_pairs(x)), x)

    @abstractmethod
    def __getitem__(self, keep: Tensor) -> Self: ...

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonals, in the shape of an unknown."""

    @abstractmethod
    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        """(self + diag(shift))⁻¹ for a positive `shift`: per frame, per user, or an unknown.

        `shared` promises that frames on one channel have the same shift, so one inverse serves.
        """

    def solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        """What an LMMSE needs of `inverse(shift)`, which a back end need not form."""
        inverse = self.inverse(shift)
        return Solution(inverse.apply(x), inverse.diagonal())

    @abstractmethod
    def norm_bound(self) -> Tensor:
        """An upper bound on each largest eigenvalue, broadcastable to an unknown."""


class Grouping(NamedTuple):
    """Which of an operator's samples come from one physical comparator."""

    gather: Callable[[Tensor], Tensor]
    """Sums values `[B, 1, M, parts]` over each physical comparator."""
    spread: Callable[[Tensor], Tensor]
    """Hands back a value of each physical comparator, or of each array."""
    alone: bool = False
    """Whether both leave every value as it is."""

    def handed_back(self, record: Any) -> Any:
        """`spread`, for each field."""
        return type(record)(*[self.spread(x) for x in record])


def _unchanged(x: Tensor) -> Tensor:
    return x


class Operator(ABC):
    """B quantized observations of linear models.

    It is the `op` of a problem, and works on real tensors. An unknown is `[B, N, W, 2]`, a value
    of each comparator `[B, 1, M, 2]`, and a value of each frame `[B, 1, 1, 1]`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> class Peek(omod.DIEM):
        ...     def layer(self, problem, state, weights):
        ...         print(problem.op.antennas, list(problem.op.matched().shape))
        ...         return state
        >>> f = omod.System(16, 2, 8, 16).sample(3, 0.0, torch.Generator().manual_seed(0))
        >>> result = Peek(16, layers=1, backend="portable")(f.q, f.h, f.noise_var)
        16 [3, 2, 8, 2]
    """

    math: ClassVar[Any] = ON_TENSORS
    antennas: int
    users: int
    subcarriers: int
    used: int
    """Of the subcarriers."""
    parts = 2
    """Comparators per antenna."""
    repeats = 1
    """Consecutive frames that share a channel."""
    sync_every = 1
    """Iterations of a loop between two waits for its device."""
    circular = True
    """Whether its matrices are complex, and so treat real and imaginary parts alike."""
    wiring: Grouping | None = None
    """Set where its antennas are not the physical ones."""
    adc = likelihood.Adc()
    step: Tensor
    """The ADC's step, per frame."""
    thresholds: Samples | Tensor | None = None
    """t, as a value for a sweep; None where all are 0."""
    thresholds_in_time: Tensor | None = None
    """The same, as `OfdmOperator.set_thresholds` got them."""

    @property
    @abstractmethod
    def gram(self) -> Matrices:
        """Aᴴ A."""

    @property
    @abstractmethod
    def gains(self) -> Tensor:
        """`[B, N, M, 1]` the mean of |A|² over all subcarriers, for each user and antenna."""

    @abstractmethod
    def weighted_gram(self, weights: Tensor) -> Matrices:
        """Aᴴ diag(weights) A, for `weights [B, 1, M, 1]` that agree within a channel."""

    @abstractmethod
    def __getitem__(self, keep: Tensor) -> Self: ...

    @abstractmethod
    def zeros(self) -> Tensor:
        """The zero unknown."""

    def sweep(self, step: Step, s: Tensor | None, *values: Any, **constants: Any) -> Any:
        """One pass over the channel: `g, *rest = step(xp, z, q, *values, **constants)`.

        z = A s - t is what the ADC sees of s, so a likelihood need not know of thresholds.
        It returns `Aᴴ g, *rest`. None for `s` stands for 0, and None for `g` spares that half.
        A value is a float, a tensor per frame or per comparator, `Samples`, or a record of these.
        Each of `rest` comes back as `Samples`, or from `xp.total` as a sum per comparator.
        """
        adjoint, *rest = self._sweep(step, as_pairs(s), *map(as_pairs, values), **constants)
        return None if adjoint is None else like(adjoint, s), *rest

    @abstractmethod
    def _sweep(self, step: Step, s: Tensor | None, *values: Any, **constants: Any) -> Any:
        """`sweep`, on real tensors."""

    @property
    def grouping(self) -> Grouping:
        """By default the antennas are the physical ones, and frames on one channel share them."""
        return self.wiring or Grouping(self.pooled, _unchanged, self.repeats == 1)

    @abstractmethod
    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        """The negative log-likelihood `[B]`."""

    def score(self, s: Tensor | None, sigma: Tensor) -> Tensor:
        """Aᴴ g at p = A s: -σ times the gradient of `loss`. None stands for s = 0."""
        return self.sweep(likelihood.score, s, sigma, self.step, adc=self.adc)[0]

    def message(self, s: Tensor | None, sigma: Tensor) -> Message:
        """`score`, with the mean slope."""
        score, slopes = self.sweep(likelihood.message, s, sigma, self.step, adc=self.adc)
        return Message(score, per_frame(slopes) / self.samples)

    def matched(self) -> Tensor:
        """Aᴴ q. It would take thresholds for signal, and so refuses them."""
        if self.thresholds is not None:
            raise ValueError("op.matched() cannot allow for thresholds: use op.score(None, sigma)")
        return self.sweep(likelihood.codes, None)[0]

    @property
    def shows_amplitude(self) -> bool:
        """Whether the ADC outputs show the scale of their input, as signs about 0 do not."""
        return self.adc.top > 1 or self.thresholds is not None

    @property
    def samples(self) -> int:
        """Real samples in a frame."""
        return self.parts * self.antennas * self.subcarriers

    def pooled(self, x: Tensor) -> Tensor:
        """Each frame's `x`, summed with those of the other frames on its channel."""
        if self.repeats == 1:
            return x
        return x.unflatten(0, (-1, self.repeats)).sum(1).repeat_interleave(self.repeats, dim=0)

    def map(self, step: Callable[..., Any], *values: Any, **constants: Any) -> Any:
        """`step(xp, *values, **constants)`: elementwise arithmetic, which a back end may fuse.

        A value is a float, a tensor, or a record of these. The first is a tensor
        of the full shape: an unknown, or one value per comparator.
        """
        return step(self.math, *values, **constants)


class SweepMath(TorchMath):
    total = staticmethod(Total)  # type: ignore[assignment]


class EagerOperator(Operator):
    """An operator whose sweep is plain torch, on samples `[B, M, parts, W]`.

    With the parts as planes, a comparator's value broadcasts along contiguous memory.
    """

    sweep_math: ClassVar[Any] = SweepMath
    q: Tensor
    thresholds: Samples | None = None

    @abstractmethod
    def apply(self, s: Tensor) -> Tensor:
        """A s."""

    @abstractmethod
    def adjoint(self, x: Tensor) -> Tensor:
        """Aᴴ x."""

    def less_thresholds(self, z: Tensor) -> Tensor:
        return z if self.thresholds is None else z - self.thresholds.data

    def _sweep(self, step: Step, s: Tensor | None, *values: Any, **constants: Any) -> Any:
        z = self.less_thresholds(self.q.new_zeros(()) if s is None else self.apply(s))
        found = step(self.sweep_math, z, self.q, *each_leaf(_in_time, values), **constants)
        g, *rest = found if isinstance(found, tuple) else (found,)
        adjoint = None if g is None else self.adjoint(g.expand_as(self.q))
        return adjoint, *each_leaf(self._stored, rest)

    def _stored(self, result: Any) -> Any:
        if isinstance(result, Total):
            return result.value.expand_as(self.q).sum(3)[:, None]
        return None if result is None else Samples(result.expand_as(self.q))

    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        sigma, z = _in_time(as_pairs(sigma)), self.less_thresholds(self.apply(as_pairs(s)))
        half_step = self.step / (2 * sigma)
        ends: Any = likelihood.interval(ON_TENSORS, self.q, z / sigma, half_step, self.adc.top)
        log_mass = torch.special.log_ndtr(-ends.near)
        if self.adc.top > 1:
            beyond = (torch.special.log_ndtr(-ends.far) - log_mass).exp()
            log_mass = log_mass + torch.log1p(-beyond * ends.bounded)
        return -log_mass.sum((1, 2, 3))


def _in_time(value: Any) -> Any:
    if isinstance(value, Samples):
        return value.data
    return value.permute(0, 2, 3, 1) if isinstance(value, Tensor) and value.ndim == 4 else value


def shared_by(keep: Tensor, repeats: int) -> int:
    """`repeats` if the frames `keep` are whole channels, which can then stay shared; or 1."""
    if repeats == 1 or len(keep) % repeats:
        return 1
    rows = keep.view(-1, repeats)
    whole = rows[:, :1] // repeats * repeats + torch.arange(repeats, device=keep.device)
    return repeats if torch.equal(rows, whole) else 1


def per_frame(x: Tensor) -> Tensor:
    """Each frame's sum, `[B, 1, 1, 1]`, of a real `x` with four axes, such as `[B, N, W, 2]`.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> unfolding.per_frame(torch.ones(2, 3, 4, 2)).flatten()
        tensor([24., 24.])
    """
    return x.sum((1, 2, 3), keepdim=True)
