"""A second device for tests: CPU tensors in a wrapper that claims to lie elsewhere.

As on a GPU, its tensors refuse to meet CPU tensors other than scalars and indices, and refuse
NumPy. It exists only within `with Device() as device:`, and counts what crosses over.
"""

import functools
from contextlib import ExitStack
from unittest import mock

import torch
import torch._lazy.ts_backend
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

PLACE = torch.device("lazy", 0)  # a kind of device that every build of torch can name
_aten = torch.ops.aten
_CROSSING = (_aten._to_copy, _aten.copy_)
_INDEXING = (_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_)
_register = functools.cache(torch._lazy.ts_backend.init)


class _There(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=PLACE, **layout)
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError("This tensor has outlived its emulated device")

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=PLACE)

    def __getitem__(self, index):
        return super().__getitem__(_without_lists(index))

    def __setitem__(self, index, value):
        value = value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=self.dtype)
        super().__setitem__(_without_lists(index), value)


def _without_lists(index):
    """Torch would make their tensors on the device, past the dispatcher."""
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(torch.tensor(x).long() if isinstance(x, list) else x for x in parts)


def _by_way_of_the_cpu(make):
    """For constructors that would reach past the dispatcher for the device itself."""

    def made(*args, device=None, **kwargs):
        there = _is_there(device)
        values = make(*args, device=None if there else device, **kwargs)
        return values.to(device) if there else values

    return made


def _is_there(device):
    return device is not None and torch.device(device).type == PLACE.type


class Device(TorchDispatchMode):
    name = str(PLACE)

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled here, and the guard against that takes seconds to import."""
        return False

    def __enter__(self):
        _register()
        self.uploaded = self.downloaded = self.waits = self.largest_on_cpu = 0
        self._stack, usual = ExitStack(), torch.is_autocast_enabled
        stand_ins = {
            "tensor": _by_way_of_the_cpu(torch.tensor),
            "as_tensor": _by_way_of_the_cpu(torch.as_tensor),
            # torch has no autocast for this kind of device
            "is_autocast_enabled": lambda *kind: kind != (PLACE.type,) and usual(*kind),
        }
        self._stack.enter_context(mock.patch.multiple(torch, **stand_ins))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._stack.close()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there, target = any(isinstance(x, _There) for x in tensors), kwargs.get("device")
        if not there and not _is_there(target):
            result = op(*args, **kwargs)
            sizes = [x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
            self.largest_on_cpu = max([self.largest_on_cpu, *sizes])
            return result
        indices = tree_leaves(args[1]) if name in _INDEXING else []
        strays = [x for x in tensors if not isinstance(x, _There) and x.dim()]
        if name not in _CROSSING and any(all(x is not i for i in indices) for x in strays):
            raise RuntimeError(f"{op} was given tensors of two devices")
        leaves = not isinstance(args[0], _There) if name is _aten.copy_ else False
        leaves |= target is not None and not _is_there(target)
        self.uploaded += 0 if leaves else sum(x.nbytes for x in strays)
        self.downloaded += tensors[-1].nbytes if leaves else 0
        self.waits += leaves or name in (_aten._local_scalar_dense, _aten.nonzero, _aten.equal)
        held, named = tree_map_only(_There, lambda x: x.held, (args, kwargs))
        result = op(*held, **named | ({} if target is None else {"device": "cpu"}))
        if leaves:
            return result
        if name in (_aten._conj, _aten._neg_view):  # the wrapper has no such flags
            return _There(result.resolve_conj().resolve_neg())
        result = tree_map_only(torch.Tensor, _There, result)
        aliases = op.is_view or op._schema.is_mutable
        return return_and_correct_aliasing(op, args, kwargs, result) if aliases else result
