"""Let a network's earlier revision stand in for its methods, in its subclasses too."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

from omod_torch.unfolding.network import Network


def revision_of(kind: type[Network], number: int) -> Callable[[type], type]:
    """A class's functions replace the methods of `kind` in models whose `revision` is `number`."""

    def install(earlier: type) -> type:
        for name, method in vars(earlier).items():
            if isinstance(method, FunctionType):
                setattr(kind, name, _either(number, method, getattr(kind, name)))
        kind.earlier_revisions = (*kind.earlier_revisions, number)
        return earlier

    return install


def _either(number: int, earlier: Callable[..., Any], later: Callable[..., Any]) -> Any:
    @functools.wraps(later)
    def method(self: Network, *values: Any, **named: Any) -> Any:
        return (earlier if self.revision == number else later)(self, *values, **named)

    return method
