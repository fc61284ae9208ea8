"""A trained model for use outside this package."""

import copy
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice, integer
from omod_torch.io.files import atomic
from omod_torch.io.models.devices import follow_inputs
from omod_torch.io.models.model_files import check_finite
from omod_torch.ops.real import RealOperator
from omod_torch.runtime.batch import Piece
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.network import Network

TABLE_VERSION = 2
"""A model of revision 1 from a format-1 file keeps its table of version 1."""
_OUTPUTS = ("estimate", "symbols", "bits", "llr")


class _Graph(nn.Module):
    """A detector with plain tensors in and out; with `real`, on (real, imaginary) pairs."""

    def __init__(self, model: Network | Bundle, real: bool) -> None:
        super().__init__()
        self.model, self.real = model, real

    def forward(self, q: Tensor, h: Tensor, noise_var: Tensor) -> dict[str, Tensor]:
        if self.real:
            result, _ = self.model.solve(
                self.model.pose(Piece(q[:, None], h, noise_var), RealOperator)
            )
        else:
            result = self.model(q, h, noise_var)
        return {k: getattr(result, k) for k in _OUTPUTS if getattr(result, k) is not None}


def export(
    model: Network | Bundle,
    path: str | os.PathLike[str],
    *,
    size: tuple[int, int, int] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a network, or a bundle, in the format that `path` ends in.

    `.pt2` is a `torch.export` program on complex tensors, and `.onnx` a graph on real pairs. Both
    take `q`, `h` and `noise_var` with one batch axis of any length, check no values, and need
    the `size` (M, N, W). `.json` and `.mat` are tables of the per-layer parameters.
    """
    path = Path(path)
    kind = choice("export format", path.suffix, (".pt2", ".onnx", ".json", ".mat"))
    if not isinstance(model, Network | Bundle):
        raise TypeError(
            "Only diem, deep_amp and networks made with omod_torch.unfolding can be exported"
        )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or ask to overwrite it")
    check_finite(model.state_dict(), "The model", infinite_masks=True)
    with atomic(path) as temporary:
        if kind == ".json":
            temporary.write_text(json.dumps(_table(model), indent=1) + "\n", encoding="utf-8")
        elif kind == ".mat":
            import scipy.io

            scipy.io.savemat(temporary, _table(model))
        else:
            usual = torch.get_default_dtype()
            try:  # the exporters give constants the default type
                torch.set_default_dtype(torch.float32)
                _write_graph(model, temporary, size, real=kind == ".onnx")
            finally:
                torch.set_default_dtype(usual)


def _table(model: Network | Bundle) -> dict[str, Any]:
    if isinstance(model, Bundle):
        raise ValueError("A bundle has one table per model: export each of `bundle.models`")
    structure = model.structure()
    first = type(model).__module__.startswith("omod_torch.") and model.revision == 1
    table = {"format_version": 1 if first else TABLE_VERSION, "detector": model.name}
    table |= {
        k: v
        for k, v in structure.items()
        if isinstance(v, int | float | str) and not (first and k == "revision")
    }
    table |= {"noise_floor": model.noise_floor()}
    table |= dataclasses.asdict(model.envelope) if model.envelope else {}
    table |= {name: value.tolist() for name, value in model.exported().items()}
    table |= {"llr_scale": model.llr_scale.tolist()} if model.soft_output else {}
    return {name: value for name, value in table.items() if value is not None}


def _write_graph(model: Network | Bundle, path: Path, size: Any, real: bool) -> None:
    if size is None or len(size) != 3:
        raise ValueError("A graph has a fixed size: give the antennas, users and subcarriers")
    antennas, users, subcarriers = (integer("size", value) for value in size)
    model = copy.deepcopy(model).cpu().float().eval().requires_grad_(False)
    model.backend = "portable"
    h = torch.ones(3, antennas, users, subcarriers, dtype=torch.complex64)
    signals = [h[:, :, 0] * (1 + 1j), h]
    inputs = (
        *(torch.view_as_real(x).clone() if real else x for x in signals),
        torch.ones(3, dtype=torch.float32),
    )
    shapes = [{0: torch.export.Dim("batch")}] * 3
    program = torch.export.export(_Graph(model, real).eval(), inputs, dynamic_shapes=shapes)
    if not real:
        follow_inputs(program)
        torch.export.save(program, path)
        return
    try:
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Export to ONNX needs two packages: pip install onnx onnxscript"
        ) from error
    names = _OUTPUTS if model.soft_output else _OUTPUTS[:-1]
    torch.onnx.export(
        program,
        f=path,
        output_names=names,
        dynamic_shapes=shapes,
        external_data=False,
        verbose=False,
        optimize=False,  # runtimes do that, and far faster
    )
