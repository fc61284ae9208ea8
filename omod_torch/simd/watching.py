"""Watch torch's Python interface for what never reaches its dispatcher: reads of values."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from omod_torch.simd.nests import CannotReplay

_READS = frozenset(
    {"item", "tolist", "numpy", "__array__", "__dlpack__", "__reduce_ex__", "__deepcopy__"}
    | {"__bool__", "__int__", "__float__", "__complex__", "__index__", "__contains__"}
    | {"__repr__", "__format__", "apply_", "map_"}
)
_FROM_DATA = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})


class Watch(TorchFunctionMode):
    """Refuses reads of values."""

    def __torch_function__(
        self, function: Any, _: Any, given: Any = (), options: Any = None
    ) -> Any:
        name, options = getattr(function, "__name__", ""), options or {}
        if name in _READS:
            raise CannotReplay(f"reads a tensor's values ({name.strip('_')})")
        if name in _FROM_DATA:
            lists = [x for x in (*given, *options.values()) if isinstance(x, list | tuple)]
            if any(isinstance(x, Tensor) for x in tree_leaves(lists)):
                raise CannotReplay(f"reads a tensor's values (torch.{name} of a list)")
        return function(*given, **options)
