"""`omod.cost`: a detector's operations for a frame, and its parameters."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from torch import nn

from omod_torch.evaluation.detectors import compared, on_device
from omod_torch.evaluation.monte_carlo import Plan, check_size
from omod_torch.evaluation.operations import Exits, Operations
from omod_torch.evaluation.yardsticks import Yardstick
from omod_torch.guards.arguments import integer
from omod_torch.link import System
from omod_torch.link.random import stream
from omod_torch.ops.select import plainly
from omod_torch.runtime import mismatch
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Scenario
from omod_torch.unfolding.detector import Detector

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
    with ExitStack() as stack:
        stack.enter_context(protocol.evaluating(model))
        stack.enter_context(on_device(model, "cpu"))
        stack.enter_context(mismatch.collected())
        stack.enter_context(plainly())
        for part in (part for part in model.modules() if isinstance(part, Detector)):
            stack.enter_context(part.unjudged())
            stack.callback(setattr, part, "check_inputs", part.check_inputs)
            part.check_inputs = False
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
        warnings.warn(
            f"The operations of {type(model).__name__} leave out what it computes with "
            f"{', '.join(sorted(counted.unknown))}, so the true number is larger.",
            stacklevel=3,
        )
    return round(counted.total / frames)


def cost(
    model: nn.Module | str, system: System, *, snr_db: float = 5.0, frames: int = FRAMES
) -> Cost:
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
