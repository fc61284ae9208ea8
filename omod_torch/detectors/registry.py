"""Detectors by name."""

from typing import Any

from omod_torch.detectors import convex
from omod_torch.detectors.deep_amp import DeepAMP
from omod_torch.detectors.deep_ep import DeepEP
from omod_torch.detectors.deep_hotml import DeepHOTML
from omod_torch.detectors.diem import DIEM
from omod_torch.detectors.ep import EP
from omod_torch.detectors.exact_map import ExactMAP
from omod_torch.detectors.gamp import GAMP
from omod_torch.detectors.linear import Bussgang, ZeroForcing
from omod_torch.detectors.nml import NearML
from omod_torch.detectors.obmnet import OBMNet
from omod_torch.guards.arguments import choice, keywords
from omod_torch.unfolding import Detector, Network

_CLASSICAL: list[Any] = [ZeroForcing, Bussgang, *convex.ALL, NearML, GAMP, EP, ExactMAP]
_LEARNED: list[Any] = [DIEM, DeepAMP, DeepEP, OBMNet, DeepHOTML]
CLASSICAL: dict[str, type[Detector]] = {kind.name: kind for kind in _CLASSICAL}
LEARNED: dict[str, type[Network]] = {kind.name: kind for kind in _LEARNED}
_SHIPPED = {DIEM.name: "16qam_128x10", DeepAMP.name: "16qam", DeepEP.name: "16qam_32x4"}


def build(kind: type[Detector], **options: Any) -> Any:
    """`kind(**options)`, with a misspelt option refused by name."""
    inherited = keywords(Network.__init__)[1:] if issubclass(kind, Network) else []
    inherited += keywords(DIEM.__init__)[1:] if issubclass(kind, DIEM) else []
    known = dict.fromkeys(keywords(kind) + inherited + keywords(Detector))
    for option in options:
        choice(f"{kind.name} option", option, known)
    return kind(**options)


def detector(name: str, qam: int | str | None = None, **options: Any) -> Detector:
    """A detector that needs no weights. `docs/detectors.md` lists the names and options.

    It is a `torch.nn.Module` that takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`, and
    returns a `Detection`. `unfolding.Detector` has the options that all detectors share.

    Examples:
        >>> detector("box_aiem", qam=16, tol=1e-3)
        BoxAIEM(qam=16, adc_bits=1)
    """
    if isinstance(name, str) and name in LEARNED:
        shipped = f"use omod.load('{name}_{_SHIPPED.get(name)}'), or a path"
        own = f"train an omod.{LEARNED[name].__name__} with omod.train, or omod.load its file"
        raise ValueError(f"{name} needs trained weights: {shipped if name in _SHIPPED else own}")
    return build(CLASSICAL[choice("detector", name, CLASSICAL)], qam=qam, **options).eval()
