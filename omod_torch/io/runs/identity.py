"""What a result depends on, by content: so that a folder is never resumed with another question."""

from typing import Any

from torch import Tensor, nn

from omod_torch.guards.fingerprint import Walk, content, digest, is_library, short_hash
from omod_torch.unfolding.network import EXTRA_STATE

__all__ = ["describe", "digest", "is_library", "weights_digest"]


def weights_digest(module: nn.Module) -> str | None:
    """Of the parameters and stored buffers, or None if there are none."""
    state = module.state_dict().items()
    weights = [x for name, x in state if isinstance(x, Tensor) and not name.endswith(EXTRA_STATE)]
    return short_hash(b"".join(map(content, weights))) if weights else None


def describe(value: Any) -> Any:
    """`value` as plain data. Arrays, and code that is no library's, stand as their digests."""
    return Walk().value(value)
