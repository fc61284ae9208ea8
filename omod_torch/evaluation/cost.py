"""`omod.cost`: a detector's operations for a frame, and its parameters."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from omod_torch.evaluation.detectors import compared, on_device
from omod_torch.evaluation.monte_carlo import Plan, check_size
from omod_torch.evaluation.yardsticks import Yardstick
from omod_torch.guards import integer
from omod_torch.link import System, stream
from omod_torch.ops.select import plainly
from omod_torch.runtime import mismatch
from omod_torch.simulation import Scenario, protocol
from omod_torch.unfolding import Detector

FRAMES = 4


class Cost(NamedTuple):
    """What `omod.cost` returns.

    Examples:
        >>> import omod_torch as omod
        >>> flops, parameters = omod.cost("zf", omod.System(16, 2, 16, 4), frames=1)
        >>> flops > 0, parameters
        (True, 0)
    """

    flops: int
    """Real operations for one frame, with the preparation of its channel."""
    parameters: int
    """Real numbers that training sets."""


def parameters(model: nn.Module) -> int:
    return sum(x.numel() * (1 + x.is_complex()) for x in model.parameters())


@contextmanager
def _algorithm_alone(model: nn.Module) -> Iterator[None]:
    """In plain torch, with no check of the inputs and no test of the answer."""
    with ExitStack() as stack, on_device(model, "cpu"), mismatch.collected(), plainly():
        stack.enter_context(protocol.evaluating(model))
        for part in (part for part in model.modules() if isinstance(part, Detector)):
            stack.enter_context(part.unjudged())
        yield


def flops(model: nn.Module, scenario: Scenario, snr_db: float, frames: int) -> int:
    """The mean over `frames` frames, each in a call of its own so that none waits for another."""
    counted, scenario = Operations(), scenario.at_level(protocol.learned_level(model))
    for number in range(frames):
        trial = scenario.draw(1, snr_db, stream("other", 0, number, snr_db))
        with _algorithm_alone(model), Exits(counted.unknown), counted:
            if isinstance(model, Yardstick):
                model.measure(trial.frames)
            elif trial.reception is not None:  # the receiver's work is part of it, as of the time
                scenario.detect(model, scenario.received(trial.frames, trial.message))
            else:
                scenario.detect(model, trial)
    if counted.unknown:
        left_out = f"what it computes with {', '.join(sorted(counted.unknown))}"
        warnings.warn(f"The count for {type(model).__name__} leaves out {left_out}.", stacklevel=3)
    return round(counted.total / frames)


def cost(model: nn.Module | str, system: System, *, snr_db: float = 5.0, frames: int = 4) -> Cost:
    """Count what any detector computes for one frame of `system`, by running it in plain torch.

    A real sum, product, comparison or elementary function is one operation. So a complex product
    is six, a complex product of matrices 8 m n k, and an FFT 5 n log2 n.

    Args:
        model: a detector, or a name or a file as in `omod.evaluate`.
        snr_db: in dB. It matters to a detector that iterates until it converges.
        frames: the count is the mean over so many.

    Examples:
        >>> import omod_torch as omod
        >>> system = omod.System(32, 2, 64, 16)
        >>> few, many = (cost(omod.DIEM(16, layers=n), system, frames=1) for n in (2, 8))
        >>> 2 < many.flops / few.flops < 4 and many.parameters > few.parameters
        True
    """
    if isinstance(model, list | tuple | dict):
        raise TypeError("model must be one detector: the seeds of a method all cost the same")
    scenario, plan = Scenario.of(system), Plan(snr_db=[snr_db], batch_size=1)
    check_size(scenario, plan)
    (module,) = compared([model], scenario).modules.values()
    found = flops(module, scenario, plan.snr_db[0], integer("frames", frames))
    return Cost(found, parameters(module))


# Count the real operations of whatever torch computes.
#
# A sum, product, quotient, comparison or elementary function of real numbers is one operation. A
# complex sum is two, and a complex product six. The FFT takes 5 n log2 n, and the factorisations
# take the leading terms of Golub and Van Loan's Matrix Computations. Moving data is free.

_MOVES = str.split("""
    _conj _conj_physical _linalg_check_errors _local_scalar_dense _to_copy _unsafe_view arange cat
    clone complex conj_physical constant_pad_nd copy diag_embed embedding empty empty_like
    empty_strided eye fill flip full full_like gather index index_copy index_fill index_put
    index_select _index_put_impl lift_fresh lift_fresh_copy linspace masked_fill masked_scatter
    masked_select new_empty new_empty_strided new_full new_ones new_zeros nonzero normal ones
    ones_like rand rand_like randint randn randn_like reflection_pad1d repeat repeat_interleave
    replication_pad1d resize roll scalar_tensor scatter set squeeze stack take transpose tril
    tril_indices triu triu_indices uniform unsafe_split unsqueeze where zero zeros zeros_like
""")
_SUMS = str.split("add sub rsub neg")
_FUSED = {"addcmul": 2, "addcdiv": 2, "lerp": 3}
_LINEAR = str.split("""
    sum nansum mean prod cumsum cumprod trace count_nonzero equal max min amax amin argmax argmin
    cummax cummin any all median avg_pool2d max_pool2d_with_indices _adaptive_avg_pool2d topk
    bucketize searchsorted kthvalue floor_divide polar hardswish _prelu_kernel log_sigmoid_forward
    glu gelu softplus
""")
_PER_INPUT = dict.fromkeys(_LINEAR, 1) | {"native_layer_norm": 6, "native_group_norm": 6}
_PER_INPUT |= dict.fromkeys(str.split("linalg_vector_norm aminmax dot vdot native_batch_norm"), 2)
_PER_INPUT |= dict.fromkeys(str.split("var std var_mean std_mean _softmax _log_softmax"), 4)
_PER_INPUT |= {"logsumexp": 4, "_native_batch_norm_legit_no_training": 2}
_SCATTERS = str.split("index_add scatter_add scatter_reduce")
_PRODUCTS = str.split("mm bmm mv addmm baddbmm addmv addbmm")
_FACTORISATIONS: dict[str, Callable[[int, int], float]] = {  # of a real m × n matrix, m >= n
    "linalg_inv_ex": lambda m, n: 2 * n**3,
    "linalg_cholesky_ex": lambda m, n: n**3 / 3,
    "cholesky_inverse": lambda m, n: 2 * n**3 / 3,
    "linalg_lu_factor_ex": lambda m, n: m * n**2 - n**3 / 3,
    "_linalg_det": lambda m, n: 2 * n**3 / 3,
    "_linalg_slogdet": lambda m, n: 2 * n**3 / 3,
    "_linalg_eigh": lambda m, n: 9 * n**3,
    "linalg_qr": lambda m, n: 4 * m * n**2 - 4 * n**3 / 3,
    "_linalg_svd": lambda m, n: 6 * m * n**2 + 20 * n**3,
    "linalg_pinv": lambda m, n: 8 * m * n**2 + 20 * n**3,
    "linalg_lstsq": lambda m, n: 2 * m * n**2 - 2 * n**3 / 3,
}
_SOLVES = {  # the place of the matrix; operations on it, over n³; for each unknown, over n
    "_linalg_solve_ex": (0, 2 / 3, 2),
    "linalg_lu_solve": (0, 0, 2),
    "linalg_solve_triangular": (0, 0, 1),
    "cholesky_solve": (1, 0, 2),
}


def _reals(x: Tensor) -> int:
    return x.numel() * (1 + x.is_complex())


def _elementwise(name: str, inputs: list[Any], out: Tensor) -> float:
    complex_ones = sum(x.is_complex() if torch.is_tensor(x) else type(x) is complex for x in inputs)
    if not complex_ones:
        return out.numel() * _FUSED.get(name, 1)
    scaling = name in ("mul", "div") and complex_ones == 1
    each = 2 if name in _SUMS or scaling else 11 if name == "div" else 4 if name == "abs" else 6
    return out.numel() * (each + 2 * (name in _FUSED))


def _algebra(name: str, args: tuple[Any, ...], out: Tensor) -> float | None:
    """Products, factorisations and solutions, as if their numbers were real."""
    if name in _PRODUCTS:
        return 2 * args[-2].numel() * (1 if name.endswith("mv") else args[-1].shape[-1])
    if name in _FACTORISATIONS:
        sides = sorted(args[0].shape[-2:], reverse=True)
        return math.prod(args[0].shape[:-2]) * _FACTORISATIONS[name](*sides)
    if name in _SOLVES:
        place, cubic, linear = _SOLVES[name]
        n = args[place].shape[-1]
        return cubic * n * args[place].numel() + linear * n * out.numel()
    return None


def _count(op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> float | None:
    """None for an operation that has no rule."""
    from torch.utils.flop_counter import flop_registry  # it imports Triton

    name = op.overloadpacket.__name__.removesuffix("_")
    if op.is_view or name in _MOVES:
        return 0
    leaves = ([x for x in tree_leaves(tree) if torch.is_tensor(x)] for tree in (args, result))
    first, out = (own[0] if own else None for own in leaves)
    if first is None or (name in _PER_INPUT and torch.Tag.pointwise not in op.tags):
        return 0 if first is None else _PER_INPUT[name] * _reals(first)
    if out is None:
        return None
    if name.startswith("_fft_"):
        whole = out if name == "_fft_c2r" else first
        length = math.prod(whole.shape[axis] for axis in args[1])
        return (5 if name == "_fft_c2c" else 2.5) * whole.numel() * math.log2(length)
    if name in ("sort", "_unique2"):
        return first.numel() * math.log2(max(first.shape[-1], 2))
    if name in _SCATTERS:
        return _reals(args[3])
    found = _algebra(name, args, out)
    if found is None and op.overloadpacket in flop_registry:  # convolutions and attention
        found = flop_registry[op.overloadpacket](*args, **kwargs, out_val=result)
    if found is not None:
        return found * (4 if first.is_complex() else 1)
    if torch.Tag.pointwise in op.tags or name.startswith(("special_", "bitwise_", "__")):
        return _elementwise(name, list(args), out)
    return None


class Operations(TorchDispatchMode):
    """Within the block, adds to `total`, and names in `unknown` what it cannot count."""

    def __init__(self) -> None:
        super().__init__()
        self.total, self.unknown = 0.0, set[str]()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if (found := _count(op, args, kwargs or {}, result)) is None:
            self.unknown.add(op.overloadpacket.__name__)
        self.total += found or 0
        return result


class Exits(TorchFunctionMode):
    """Within the block, notes in `unknown` when values leave torch for NumPy."""

    def __init__(self, unknown: set[str]) -> None:
        super().__init__()
        self.unknown = unknown

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.numpy, Tensor.__array__):
            self.unknown.add("NumPy")
        return func(*args, **(kwargs or {}))
