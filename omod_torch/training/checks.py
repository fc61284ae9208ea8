"""What `train` refuses before any work, and the settings that it warns would have no effect."""

import inspect
import os
import warnings
from typing import Any

import torch
from torch import nn

from omod_torch.guards import require_memory
from omod_torch.guards.environment import device_from
from omod_torch.io import models
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.simulation import Scenario, protocol
from omod_torch.training.frames import narrowed
from omod_torch.training.settings import Settings
from omod_torch.unfolding import Network
from omod_torch.unfolding.bundle import Bundle

_MOST_FRAMES = 10**8  # at six SNRs, more would exhaust the 2**30 draws of a stream, and repeat
_WORKER_BYTES = 2**26  # the least that a forked process comes to hold of its own


def to_train(model: Any) -> Any:
    """`model`, or the network inside a wrapper, which needs its trained range and its LLR scale."""
    protocol.check_module(model)
    if (inner := models.unwrapped(model)) is model or not isinstance(inner, Network):
        return model
    warnings.warn(f"The network is trained without its {type(model).__name__}.", stacklevel=3)
    return inner


def check_types(init_from: Any, config: Any) -> None:
    if not isinstance(init_from, str | os.PathLike | nn.Module | None):
        raise TypeError(
            "init_from takes a shipped model's name, a model file or a model, got a "
            f"{type(init_from).__name__}. Give a state_dict to model.load_state_dict first."
        )
    if not isinstance(config, dict | None):
        raise TypeError(f"config must be a plain dict, got a {type(config).__name__}")


def check(model: nn.Module, scenario: Scenario, settings: Settings) -> None:
    protocol.check_link(model, scenario.system, type(model).__name__)
    if isinstance(model, Bundle):
        raise TypeError("A bundle cannot be trained as one: train each of bundle.models")
    if not settings.parallel and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("Under torchrun, set trainer.devices to the processes per machine")
    device_from(settings.device)
    has_level = type(scenario) is Scenario and not torch.is_tensor(scenario.system.thresholds)
    if settings.learn_thresholds and not (isinstance(model, Network) and has_level):
        raise ValueError(
            "trainer.learn_thresholds needs a network of omod_torch.unfolding, and a System whose "
            "thresholds are a level to start from, or None"
        )
    _check_functions(settings)
    _check_sizes(model, scenario, settings)
    for setting, cause in _without_effect(model, scenario, settings).items():
        warnings.warn(f"{setting} has no effect here: {cause}.", stacklevel=3)


def _takes(function: Any, *values: Any, **named: Any) -> bool:
    try:
        inspect.signature(function).bind(*values, **named)
    except TypeError:
        return False
    except ValueError:  # a built-in shows no signature
        pass
    return True


def _check_functions(settings: Settings) -> None:
    if callable(loss := settings.loss):
        on_tensors = (getattr(loss, "__module__", None) or "").startswith("torch.")
        if isinstance(loss, type) or on_tensors or not _takes(loss, None, None):
            raise TypeError(
                f"trainer.loss is called as loss(result, frames), which {loss!r} cannot be. Wrap "
                "it, as in lambda result, frames: f(result.estimate, frames.symbols)."
            )
        if isinstance(loss, nn.Module) and any(p.requires_grad for p in loss.parameters()):
            warnings.warn("trainer.loss has parameters, which are not trained.", stacklevel=4)
    if not _takes(settings.make_optimizer, [], **({"lr": 1.0} if settings.sets_rate else {})):
        cause = f"trainer.optimizer is called with the parameters, which {settings.optimizer!r}"
        raise TypeError(f"{cause} cannot be: pass a class such as torch.optim.AdamW")


def _check_sizes(model: nn.Module, scenario: Scenario, settings: Settings) -> None:
    for key in ("validation_frames", "check_frames"):
        if (frames := getattr(settings, key) or 0) > _MOST_FRAMES:
            raise ValueError(f"trainer.{key} must be at most {_MOST_FRAMES:,}, got {frames:,}")
    narrow = narrowed(scenario, settings.subcarriers)
    system, layers = narrow.system, model.layers if isinstance(model, Network) else 1
    samples = system.subcarriers * narrow.symbols_per_channel
    saved = torch.complex64.itemsize * samples * (3 * system.antennas + 40 * system.users)
    step = settings.batch_size * (narrow.frame_bytes() + layers * saved)
    fix = "Lower trainer.batch_size, model.layers or the system's size."
    require_memory(size := max(step, scenario.frame_bytes()), "Training", fix, settings.device)
    size *= settings.device == "cpu"
    workers = settings.workers * (_WORKER_BYTES + settings.batch_size * narrow.frame_bytes())
    ranks = settings.devices * (size + workers + _WORKER_BYTES * settings.parallel)
    require_memory(ranks, "Training", "Lower trainer.workers or trainer.devices.")


def _without_effect(model: nn.Module, scenario: Scenario, settings: Settings) -> dict[str, str]:
    """The settings that were changed in vain, each with the cause."""
    found, usual, width = {}, Settings(), scenario.system.subcarriers
    weighted = settings.llr_weight not in (0, usual.llr_weight)
    narrower = settings.subcarriers != usual.subcarriers and (settings.subcarriers or width) < width
    if settings.learning_rate != usual.learning_rate and not settings.sets_rate:
        found["trainer.learning_rate"] = "the optimizer sets its own rate"
    if isinstance(model, ChannelPrior):
        system = scenario.system
        changed: Any = {"trainer.llr_weight": weighted, "trainer.loss": settings.loss == "mse"}
        changed |= {"trainer.subcarriers": narrower, "trainer.check_frames": settings.check_frames}
        changed |= {"csi": scenario.csi.method != "perfect", "code": scenario.code is not None}
        changed |= {"symbols_per_channel": scenario.symbols_per_channel > 1}
        changed |= {"impairments": system.impairments, "thresholds": system.thresholds is not None}
        return found | {key: "a prior learns from taps alone" for key in changed if changed[key]}
    if weighted and (callable(settings.loss) or settings.loss == "cross_entropy"):
        found["trainer.llr_weight"] = "it belongs to the losses log_mse and mse"
    elif weighted and isinstance(model, Network) and not model.soft_output & model.llr_in_loss():
        found["trainer.llr_weight"] = "the loss does not train this network's LLRs"
    if narrower and narrowed(scenario, settings.subcarriers).system.subcarriers == width:
        found["trainer.subcarriers"] = (
            "it needs a channel that holds at any W, twice as many tones as taps, perfect CSI "
            "and all tones in use, and no tensor of thresholds"
        )
    if scenario.code is not None and not getattr(model, "soft_output", True):
        found["code"] = "the model gives no LLRs to decode"
    return found
