"""The base of unfolded networks: a subclass writes its layers, and nothing else."""

import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from omod_torch.guards import choice, flag, integer, number
from omod_torch.link import System
from omod_torch.ops import as_complex, as_pairs
from omod_torch.runtime import Detection, Recorder
from omod_torch.runtime.loops import happens
from omod_torch.runtime.problem import NO_PRIORS, Problem
from omod_torch.steps.decisions import decide, decide_softly, report, with_offset_error
from omod_torch.steps.faults import Faults
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.envelope import Envelope, OutsideTrainingWarning
from omod_torch.unfolding.prepared import Prepared
from omod_torch.unfolding.scalars import CONSTRAINTS, Weights, fixed_row, fixed_values

Numbers = float | Sequence[float]
State = TypeVar("State")

_KNOTS = 12
_NEGLIGIBLE_LEVEL = 0.1  # training cannot tell such thresholds from none
MOST_LAYERS = 10_000
EXTRA_STATE = "_extra_state"


class Readout(NamedTuple):
    """What a network makes of its last state. Tensors are complex, or real pairs.

    The estimate and the mean that is `seen` are `[B, N, W]`, and the variance broadcasts to them.

    Examples:
        >>> import omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class Cautious(omod.DIEM):  # halves the LLRs, roughly
        ...     def readout(self, problem, state):
        ...         seen = unfolding.Gaussian(state.x, 2 * problem.variance)
        ...         return unfolding.Readout(state.s, seen)
    """

    estimate: Tensor
    seen: Gaussian[Tensor]
    """The symbols' cavity: an observation of them in Gaussian noise, which gives the LLRs."""
    rescale: bool | None = None
    """None decides each bit by its LLR. Otherwise the estimate is sliced, with or without
    rescaling it to the mean power Es."""
    faults: Faults[Tensor] | None = None


class Network(Detector, Generic[State]):
    """An unfolded network of `layers` layers.

    Write `layer`, and declare its scalars with `per_layer`. The state that the layers hand on is
    the complex estimate `[B, N, W]`, starting at 0. For more, write `start` too, and return a
    named tuple whose first field is the estimate.

    Args:
        hold_snr_db: above this SNR at the antenna, in dB and with the channel's gain, σ is held at
            its value there. It is held at the top of the trained range in any case.
        fixed: per-layer scalars that are not learned, with a value for all layers or one for each.
        tied: all layers share one value of each per-layer scalar. It starts at their median.

    Examples:
        >>> class Descent(Network):
        ...     def __init__(self, qam, layers=4, **options):
        ...         super().__init__(qam, layers=layers, **options)
        ...         self.per_layer("step", 0.5, "positive")
        ...
        ...     def layer(self, problem, s, weights):
        ...         return problem.project(s + weights.step * problem.step_size * problem.score(s))
        >>> Descent(16).table()["step"].shape
        torch.Size([4])
    """

    soft_output = compact = True
    fixed: Mapping[str, float | list[float]] = {}
    tied = False
    default_loss = "log_mse"
    """What training takes unless it is told another: a name in `configs/trainer/default.yaml`."""
    threshold_level: float | None = None
    """The `System.thresholds` that training chose for it, and at which it is evaluated."""
    calibrated = False
    """Set by training. DIEM's LLRs then allow for correlated users too."""
    llr_scale: Tensor
    """A factor on the LLRs, at evenly spaced SNRs across the trained range. Training fits it."""
    arguments: dict[str, Any]
    """What the outermost constructor was called with, so that a model file can repeat it."""

    def __new__(cls, *values: Any, **named: Any) -> Any:
        network = super().__new__(cls)
        object.__setattr__(network, "arguments", call_arguments(cls, values, named))
        return network

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int,
        hold_snr_db: float | None = None,
        fixed: Mapping[str, Numbers] | None = None,
        tied: bool | None = None,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.layers = self.depth = integer("layers", layers)
        """`depth` is how many of them run: fewer while training grows the network."""
        if self.layers > MOST_LAYERS:
            raise ValueError(f"layers must be at most {MOST_LAYERS}, got {layers}")
        self.name = self.name or type(self).__name__
        self.hold_snr_db = None if hold_snr_db is None else number("hold_snr_db", hold_snr_db)
        if fixed is not None:
            self.fixed = fixed_values(fixed, self.layers)
        if tied is not None:
            self.tied = flag("tied", tied)
        self.envelope: Envelope | None = None
        self._warned = False
        self._constraints: dict[str, str] = {}
        self.register_buffer("llr_scale", torch.ones(_KNOTS, dtype=torch.float32))

    # What a subclass writes.

    def start(self, problem: Prepared) -> State:
        """The state before the first layer."""
        return problem.zeros()  # type: ignore[return-value]

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        """The next state."""
        raise NotImplementedError(f"{self.name} must define layer(self, problem, state, weights)")

    def readout(self, problem: Prepared, state: State) -> Readout:
        """By default the LLRs take the estimate for the observation.

        For them to be extrinsic, `problem.denoise` then leaves out any `prior_llr`.
        """
        return Readout(_estimate(state), Gaussian(_estimate(state), problem.variance))

    def refine(self, problem: Prepared, state: State, result: Detection) -> Detection:
        """A last word on the `result`, such as a search. Its complex numbers are real pairs."""
        return result

    def llr_in_loss(self) -> bool:
        """Whether the default loss trains the LLRs too. Those of the default `readout` are a rule
        of thumb, to which the weights should not bend; a loss of your own can use them all the
        same."""
        return type(self).readout is not Network.readout

    def adapt(self, problem: Prepared, table: dict[str, Tensor]) -> dict[str, Tensor]:
        """The per-layer scalars for these frames, as a hypernetwork sets them.

        Each comes, and is returned, in a shape that broadcasts to `[layers, B, N, W]`.
        """
        return table

    def suit(self, system: System) -> None:
        """Training calls this first, for starting values that depend on the link."""

    # Parameters.

    def per_layer(self, name: str, start: Numbers | Tensor, constraint: str = "free") -> None:
        """Declare a learned scalar for each layer, which `layer` finds as `weights.<name>`.

        Args:
            start: its first value: one for all layers, or one for each.
            constraint: `free`, `positive`, or `fraction` for a value between 0 and 1. The module
                holds the parameter as `<name>`, `log_<name>` or `logit_<name>`.
        """
        kind = CONSTRAINTS[choice("constraint", constraint, CONSTRAINTS)]
        values = torch.as_tensor(start, dtype=torch.float32)
        if values.shape not in ((), (self.layers,)) or name == "index":
            raise ValueError(f"{name} needs one value or {self.layers}, and a name but 'index'")
        values = values.expand(self.layers)
        raw = kind.inverse(values.median()[None] if self.tied else values).contiguous()
        if not raw.is_meta and not raw.isfinite().all():
            raise ValueError(f"{name} starts at {start}, which is no {constraint} value")
        self._constraints[name] = constraint
        if name in self.fixed:
            row = fixed_row(name, self.fixed[name], constraint, self.layers)
            self.register_buffer(f"fixed_{name}", row, persistent=False)
        else:
            setattr(self, kind.prefix + name, nn.Parameter(raw))

    def table(self) -> dict[str, Tensor]:
        """The parameters `[layers]`, by name, as the layers use them."""
        self.check_ablations(self._constraints)
        return {name: self._row(name) for name in self._constraints}

    def _row(self, name: str) -> Tensor:
        if name in self.fixed:
            return getattr(self, f"fixed_{name}")
        kind = CONSTRAINTS[self._constraints[name]]
        row = kind.limit(getattr(self, kind.prefix + name))
        return row.expand(self.layers) if self.tied else row

    def check_ablations(self, scalars: Iterable[str]) -> None:
        """Refuse a `fixed` or a `tied` that finds nothing among these per-layer `scalars`."""
        if (self.tied or self.fixed) and not scalars:
            raise ValueError(f"{self.name} has no per-layer scalars: drop `fixed` and `tied`")
        for name in self.fixed:
            choice(f"scalar to fix in {self.name}:", name, scalars)

    def ablations(self) -> dict[str, Any]:
        """Those of the constructor's ablations that are switched on."""
        return {name: getattr(self, name) for name in ("fixed", "tied") if getattr(self, name)}

    def rows_of(self, name: str) -> list[tuple[nn.Parameter, int]]:
        """Where the scalar `name` is held, if that is in rows of larger parameters."""
        return []

    def weights_for(self, problem: Prepared, state: State) -> dict[str, Tensor]:
        """`table`, for these frames: with the layers along the first axis."""
        return {name: values.to(problem.sigma) for name, values in self.table().items()}

    def exported(self) -> dict[str, Tensor]:
        """Every number that a port of this network needs."""
        stored = {CONSTRAINTS[kind].prefix + name for name, kind in self._constraints.items()}
        others = {k.replace(".", "_"): v for k, v in self.named_parameters() if k not in stored}
        return self.table() | others

    def structure(self) -> dict[str, Any]:
        """The arguments that a model file needs in order to rebuild this network."""
        link = ("modulation", "data_tones", "adc_bits", "backend", "check_inputs")
        return {k: v for k, v in self.arguments.items() if k not in link} | {"qam": self.qam}

    def get_extra_state(self) -> Tensor:
        """Puts in `state_dict` all else that results depend on; 0 marks what is absent."""
        hold, trained, level = self.hold_snr_db, self.envelope, self.threshold_level
        values = [self.revision, (hold is not None) + 2 * self.calibrated, hold or 0]
        least, most = trained.loads if trained else (0, 0)
        link = [*trained.snr_range, trained.gain, least, trained.adc_bits] if trained else [0] * 5
        values += link
        values += [level or 0, most] if most > least else [] if level is None else [level]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        _, flags, hold, low, high, gain, load, bits, *more = state.tolist()
        level, load = (more[0] or None, (load, more[1])) if more[1:] else ((*more, None)[0], load)
        for name, value in (("threshold_level", level), ("calibrated", flags > 1)):
            if value != getattr(self, name):
                setattr(self, name, value)
        self.hold_snr_db = hold if flags % 2 else None
        self.envelope = Envelope((low, high), gain, load, round(bits)) if gain else None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        extra = state.get(prefix + EXTRA_STATE)
        whole = prefix + "llr_scale" in state  # with no extra state, it is of format 1
        revision = round(float(extra[0])) if extra is not None else 1 if whole else self.revision
        if revision != self.revision:
            raise ValueError(
                f"These weights are for revision {revision} of {self.name}, and this network is "
                f"revision {self.revision}. Load them into one of the class "
                f"omod_torch.legacy.at_revision({type(self).__name__}, {revision})."
            )
        state.setdefault(prefix + EXTRA_STATE, self.get_extra_state())
        super()._load_from_state_dict(state, prefix, *rest)

    # The frame around the layers.

    def noise_floor(self) -> float:
        """The least σ, as a fraction of the signal's standard deviation at an antenna."""
        floor = 0.0 if self.hold_snr_db is None else 10 ** (-self.hold_snr_db / 20)
        if self.envelope is None:
            return floor
        return max(floor, 10 ** (-self.envelope.snr_range[1] / 20) / self.envelope.gain**0.5)

    def prepare(self, problem: Problem) -> Prepared:
        return Prepared(problem, self.noise_floor())

    def detect(self, problem: Problem) -> Detection:
        if not self.training and not self._warned and self.checks(problem.sigma):
            self._warn(problem)
        op, ready = problem.op, self.prepare(problem)
        if type(self).readout is Network.readout:
            ready.priors = NO_PRIORS
        state = self.start(ready)
        table = {name: rows.unbind() for name, rows in self._scalars(ready, state).items()}
        recorder = Recorder(op.zeros(), keep_iterates=True) if problem.trace else None
        llrs: list[Any] = []
        for k in range(self.depth):
            weights = Weights(k, **{name: rows[k] for name, rows in table.items()})
            state = self.layer(ready, state, weights)
            s = self._checked(problem, state)
            if recorder is not None:
                recorder.add(slice(None), s, op.loss(s.detach(), ready.sigma.detach()))
                if self.soft_output:
                    llrs.append(self._decide(problem, self.readout(ready, state), ready).llr)
        out = self.readout(ready, state)
        result = self.refine(ready, state, self._decide(problem, out, ready))
        if recorder is not None:
            result.trace = recorder.trace()
            result.trace.iterates = torch.stack(recorder.iterates or [], dim=1)
            result.trace.observed = as_complex(as_pairs(out.seen.mean))
            result.trace.llr = torch.stack(llrs, dim=1) if llrs else None
        return result

    def _scalars(self, problem: Prepared, state: State) -> dict[str, Tensor]:
        table = self.weights_for(problem, state)
        if type(self).adapt is Network.adapt:
            return table
        alike = {k: x.view(*x.shape, 1, 1, 1).flatten(3) for k, x in table.items()}
        found, wide = self.adapt(problem, alike), [k for k, x in table.items() if x.ndim == 5]
        return {k: x[..., None] if k in wide else x for k, x in found.items()}

    def _checked(self, problem: Problem, state: State) -> Tensor:
        op, s = problem.op, as_pairs(_estimate(state))
        if not isinstance(s, Tensor) or s.shape[1:] != (op.users, op.subcarriers, 2):
            x = _estimate(state)
            what = f"{x.dtype} {list(x.shape)}" if isinstance(x, Tensor) else repr(x)
            raise TypeError(
                f"{self.name}.layer must return the complex estimate [B, N, W], or a named tuple "
                f"that starts with it; got {what}"
            )
        return s

    def _decide(self, problem: Problem, out: Readout, ready: Prepared) -> Detection:
        if not isinstance(out, Readout):
            raise TypeError("readout must return a Readout(estimate, Gaussian(mean, variance))")
        estimate, cavity = as_pairs(out.estimate), Gaussian(*[as_pairs(x) for x in out.seen])
        if not self.soft_output:
            return decide(problem, estimate, self.depth, bool(out.rescale))
        known = ready.assumed() if out.faults is None else Faults(*out.faults)
        cavity = cavity if known is None else with_offset_error(problem, cavity, known)
        result = decide_softly(problem, estimate, self.depth, cavity, self._llr_factor(problem))
        if out.rescale is not None and problem.priors.first is None:
            sliced = decide(problem, estimate, self.depth, out.rescale)
            result.symbols, result.bits = sliced.symbols, sliced.bits
        result.calibration = None if known is None else report(problem, known)
        return result

    def _llr_factor(self, problem: Problem) -> Tensor | float:
        """`llr_scale`, interpolated at each frame's SNR."""
        if self.envelope is None or self.training:
            return 1.0
        low, high = self.envelope.snr_range
        place = (self.envelope.snr_db(problem) - low) * ((_KNOTS - 1) / max(high - low, 1e-6))
        distance = place.clamp(0, _KNOTS - 1)[:, None] - torch.arange(_KNOTS, device=place.device)
        weights = (1 - distance.abs()).clamp_min(0)
        return (weights * self.llr_scale.to(place)).sum(1)[:, None, None, None]

    def rearm(self) -> None:
        """Warn again of use outside the envelope, as a model that is fresh from training must."""
        self._warned = False

    def _warn(self, problem: Problem) -> None:
        if (self.threshold_level or 0) > _NEGLIGIBLE_LEVEL and problem.op.thresholds is None:
            message = f"This {self.name} model learned thresholds, and is called without any."
            warnings.warn(f"{message} Pass thresholds=.", OutsideTrainingWarning, stacklevel=2)
            self._warned = True
        if self.envelope is not None and happens(self.envelope.is_far(problem)):
            self._warned = True
            cause = "; for ".join(self.envelope.departures(problem))
            message = f"This {self.name} model was trained for {cause}. Retrain it, or use 'ep'."
            warnings.warn(message, OutsideTrainingWarning, stacklevel=2)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, layers={self.layers}"


def _estimate(state: Any) -> Any:
    return state[0] if isinstance(state, tuple) else state


def call_arguments(kind: type, values: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments by name, with its defaults filled in."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]  # type: ignore[misc]
    plain = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    defaults = {p.name: p.default for p in plain if p.default is not p.empty}
    return defaults | dict(zip((p.name for p in plain), values, strict=False)) | named
