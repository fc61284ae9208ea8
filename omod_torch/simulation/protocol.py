"""What training and evaluation ask of a detector, and the messages for one that falls short."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.link import System, same_tones
from omod_torch.unfolding import Detector

PROTOCOL = (
    "A detector is a torch.nn.Module whose constructor takes `qam`, and whose "
    "forward(q, h, noise_var) returns an omod.Detection: omod.Detection.from_estimate makes one "
    "from a complex estimate [..., N, W]. To be trained it needs parameters, and an estimate that "
    "is differentiable in them. With guard tones the constructor also takes `data_tones`; with "
    "more ADC bits it takes `adc_bits`, and forward takes `adc_step`; on a link with thresholds, "
    "forward takes `thresholds`."
)


def _binds(function: Any, name: str, values: tuple[Any, ...], named: Mapping[str, Any]) -> None:
    try:
        inspect.signature(function).bind(*values, **named)
    except TypeError as error:
        raise TypeError(f"{name} cannot be called as it must be ({error}). {PROTOCOL}") from None


def build(kind: Any, options: Mapping[str, Any]) -> nn.Module:
    """`kind(**options)`, for a class of the user's."""
    _binds(kind, getattr(kind, "__name__", repr(kind)), (), options)
    detector = kind(**options)
    check_module(detector)
    return detector


def check_module(detector: object) -> None:
    if not isinstance(detector, nn.Module):
        raise TypeError(f"{detector!r} is no torch.nn.Module. {PROTOCOL}")
    if type(detector).forward is nn.Module.forward and "forward" not in vars(detector):
        raise TypeError(f"{type(detector).__name__} has no forward. {PROTOCOL}")


def check_link(detector: nn.Module, system: System, label: str) -> None:
    """Refuse a detector that was built for another link: its error rate would mean nothing."""
    check_module(detector)
    if not isinstance(detector, Detector):
        return
    if detector.constellation != system.constellation:
        raise ValueError(f"{label} is for {detector.constellation}, not {system.constellation}")
    if detector.adc_bits != system.adc_bits:
        raise ValueError(f"{label} has another ADC: build it with adc_bits={system.adc_bits}")
    if not detector.takes_thresholds and (isinstance(t := system.thresholds, Tensor) or t):
        raise ValueError(f"{label} cannot use thresholds: use 'ep'")
    if not same_tones(detector.data_tones, system.data_tones):
        raise ValueError(f"{label} uses other tones: build it with data_tones=system.data_tones")


def learned_level(detector: nn.Module) -> float | None:
    """The level of thresholds that training chose for `detector`, or for the network inside it."""
    levels = (getattr(part, "threshold_level", None) for part in detector.modules())
    return next((level for level in levels if level is not None), None)


def call(
    detector: nn.Module, inputs: tuple[Any, ...], options: Mapping[str, Any], sent: Any = None
) -> Any:
    """`detector(*inputs, **options)`, with a result that has the shapes of what was `sent`."""
    if isinstance(detector, Detector) and type(detector).forward is Detector.forward:
        return detector(*inputs, **options)
    name = type(detector).__name__
    _binds(detector.forward, f"{name}.forward", inputs, options)
    result = detector(*inputs, **options)
    for field, like in (("estimate", "symbols"), ("bits", "bits"), ("llr", "bits")):
        shape = getattr(getattr(sent, like, None), "shape", None)
        if (value := getattr(result, field, None)) is None and field == "llr":
            continue
        if not isinstance(value, Tensor) or not hasattr(result, "iterations"):
            kind = type(result).__name__
            raise TypeError(f"{name} returned a {kind}, not an omod.Detection. {PROTOCOL}")
        if (shape and value.shape != shape) or value.is_complex() != (field == "estimate"):
            kind = "complex" if field == "estimate" else "real"
            raise ValueError(
                f"{name} gave `{field}` as {value.dtype} of shape {list(value.shape)}, not {kind} "
                f"{list(shape or value.shape)}. {PROTOCOL}"
            )
    return result


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each part returns to the mode that it was in."""
    modes = [(part, part.training) for part in model.modules()]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, training in modes:
            part.training = training
