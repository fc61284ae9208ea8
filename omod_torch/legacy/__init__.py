"""Earlier revisions of the networks, frozen, so that stored models decide as they did."""

from typing import Any

from omod_torch.detectors.deep_amp import DeepAMP
from omod_torch.detectors.deep_hotml import DeepHOTML
from omod_torch.detectors.diem import DIEM
from omod_torch.legacy.deep_amp_2 import DeepAMP2
from omod_torch.legacy.revision_1 import DIEM1, DeepAMP1, DeepHOTML1

EARLIER: dict[Any, dict[int, type]] = {DIEM: {1: DIEM1}, DeepHOTML: {1: DeepHOTML1}}
EARLIER[DeepAMP] = {1: DeepAMP1, 2: DeepAMP2}


def at_revision(kind: Any, revision: int) -> Any:
    """The class for weights of this `revision`. A user's subclass gets it as a further base."""
    if revision == kind.revision:
        return kind
    stock = next((stock for stock in EARLIER if issubclass(kind, stock)), None)
    if (frozen := EARLIER.get(stock, {}).get(revision)) is None:
        cause = f"These weights are for revision {revision} of {kind.name or kind.__name__}"
        raise ValueError(f"{cause}, and this release has revision {kind.revision}")
    if kind is stock:
        return frozen
    return type(kind.__name__, (kind, frozen), {"__module__": kind.__module__})
