"""A trained model for use outside this package."""

import copy
import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from omod_torch.guards import arguments, choice, integer, optional, require_memory
from omod_torch.io.files import atomic, write_json
from omod_torch.io.models.describe import stored, unwrapped
from omod_torch.io.models.model_files import check_finite
from omod_torch.io.models.rebuild import provenance
from omod_torch.ops.portable import RealOperator
from omod_torch.runtime.batch import Piece
from omod_torch.unfolding import Detector, Network
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.envelope import OutsideTrainingWarning

TABLE_VERSION = 2
"""A model of revision 1 from a format-1 file keeps its table of version 1."""
_TRACED_FRAMES = 3  # 0 and 1 would be taken for constants, and 2 for the axis of pairs
_OUTPUTS = ("estimate", "symbols", "bits", "llr")


class _Graph(nn.Module):
    """A detector with plain tensors in and out; with `real`, on (real, imaginary) pairs."""

    def __init__(self, model: Network | Bundle, real: bool) -> None:
        super().__init__()
        self.model, self.real = model, real

    def forward(
        self, q: Tensor, h: Tensor, noise_var: Tensor, thresholds: Tensor | None = None
    ) -> dict[str, Tensor]:
        if self.real:
            t = None if thresholds is None else thresholds[:, None]
            piece = Piece(q[:, None], h, noise_var, thresholds=t)
            result, _ = self.model.solve(self.model.pose(piece, RealOperator))
        else:
            known = {} if thresholds is None else {"thresholds": thresholds}
            result = self.model(q, h, noise_var, **known)
        return {k: getattr(result, k) for k in _OUTPUTS if getattr(result, k) is not None}


def export(
    model: Network | Bundle,
    path: str | os.PathLike[str],
    *,
    size: tuple[int, int, int] | None = None,
    thresholds: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write a network, or a bundle, in the format that `path` ends in.

    `.pt2` is a `torch.export` program on complex tensors, and `.onnx` a graph on real pairs. Both
    take `q [B, M, W]`, `h [B, M, N, W]` and `noise_var [B]` for any B, check no values, and need
    the `size` (M, N, W). A graph is for the model's own `adc_bits` and `data_tones`. `.json` and
    `.mat` are tables of the per-layer parameters.

    With `thresholds`, a graph takes them as a fourth input, in the shape of `q`. By default it does
    if the model was trained with thresholds.

    Examples:
        >>> import tempfile, omod_torch as omod
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     omod.export(omod.load("diem_16qam_128x10"), f"{folder}/parameters.json")
    """
    model, path = unwrapped(model), arguments.path("path", path)
    kind = choice("export format", path.suffix, (".pt2", ".onnx", ".json", ".mat"))
    if not isinstance(model, Network | Bundle):
        raise TypeError("Only diem, deep_amp and networks of omod_torch.unfolding can be exported")
    if not arguments.flag("overwrite", overwrite) and path.exists():
        raise FileExistsError(f"{path} exists: choose another name, or ask to overwrite it")
    check_finite(model.state_dict(), "The model", infinite_masks=True)
    for name, given in (("size", size), ("thresholds", thresholds)):
        if given is not None and kind in (".json", ".mat"):
            warnings.warn(f"A table serves every link, so `{name}` has no effect", stacklevel=2)
    network: Any = model.models[0] if isinstance(model, Bundle) else model
    if thresholds is None:
        system = provenance(network).get("config", {}).get("system", {})
        thresholds = bool(network.threshold_level or system.get("thresholds"))
    with atomic(path) as temporary:
        if kind == ".json":
            write_json(temporary, _table(model), indent=1)
        elif kind == ".mat":
            import scipy.io

            scipy.io.savemat(temporary, _table(model))
        else:
            usual = torch.get_default_dtype()
            try:  # the exporters give constants the default type
                torch.set_default_dtype(torch.float32)
                with torch.autocast("cpu", enabled=False):
                    wanted = arguments.flag("thresholds", thresholds)
                    _write_graph(model, temporary, size, kind == ".onnx", wanted)
            finally:
                torch.set_default_dtype(usual)


def _table(model: Network | Bundle) -> dict[str, Any]:
    if isinstance(model, Bundle):
        raise ValueError("A bundle has one table per model: export each of `bundle.models`")
    changed = stored(model).description.get("attributes", {})
    structure = model.structure() | ({"revision": model.revision} if model.revision > 1 else {})
    structure |= {k.replace(".", "_").lstrip("_"): v for k, v in changed.items()}
    first = type(model).__module__.startswith("omod_torch.") and model.revision == 1
    table = {"format_version": 1 if first else TABLE_VERSION, "detector": model.name}
    table |= {k: v for k, v in structure.items() if isinstance(v, int | float | str)}
    table |= {"noise_floor": model.noise_floor()}
    table |= dataclasses.asdict(model.envelope) if model.envelope else {}
    table |= {"adc_bits": model.adc_bits} if model.adc_bits > 1 else {}
    table |= {name: value.tolist() for name, value in model.exported().items()}
    table |= {"llr_scale": model.llr_scale.tolist()} if model.soft_output else {}
    return {name: value for name, value in table.items() if value is not None}


def _checked_size(model: Network | Bundle, size: Any, real: bool) -> tuple[int, ...]:
    if size is None or np.ndim(size) != 1 or len(size) != 3:
        raise ValueError(f"A graph has a fixed size: pass size=(M, N, W), and not size={size}")
    antennas, users, subcarriers = (integer("size", value) for value in size)
    if model.data_tones is not None and len(model.data_tones) != subcarriers:
        cause = f"The model's data_tones are for {len(model.data_tones)} subcarriers"
        raise ValueError(f"{cause}, and the size has {subcarriers}: load it with other data_tones")
    dft = 8 * subcarriers**2 * real  # ONNX holds it as a matrix, made in double precision
    need = _TRACED_FRAMES * 8 * antennas * (users + 1) * subcarriers + 6 * dft
    require_memory(need, f"A graph for {antennas}x{users}x{subcarriers}", "Check the size.")
    return antennas, users, subcarriers


def _write_graph(
    model: Network | Bundle, path: Path, size: Any, real: bool, thresholds: bool
) -> None:
    antennas, users, subcarriers = _checked_size(model, size, real)
    if thresholds and not model.takes_thresholds:
        raise ValueError(f"{type(model).__name__} cannot use thresholds, so its graph takes none")
    network: Any = model.models[0] if isinstance(model, Bundle) else model  # a graph cannot warn
    if network.envelope and (bits := network.envelope.adc_bits) != model.adc_bits:
        cause = f"This model was trained for adc_bits={bits}, and the graph is for {model.adc_bits}"
        warnings.warn(f"{cause}: load it with adc_bits={bits}.", OutsideTrainingWarning, 3)
    forward = getattr(model.forward, "__func__", None)
    hooks = model._forward_hooks or model._forward_pre_hooks
    if real and (hooks or forward is not Detector.forward):
        raise ValueError(
            f"{type(model).__name__} has its own forward or a hook on it, which an ONNX graph "
            "would leave out: move that into its layers or its readout, or export to .pt2"
        )
    model = copy.deepcopy(model).cpu().float().eval().requires_grad_(False)
    model.backend = "portable"
    leads = (_TRACED_FRAMES, antennas), (_TRACED_FRAMES, antennas, users)
    signals = [torch.empty(*lead, subcarriers, 2) for lead in leads]  # tracing reads no value
    signals = [x if real else torch.view_as_complex(x) for x in signals]
    inputs = *signals, torch.ones(_TRACED_FRAMES)
    inputs += (inputs[0].clone(),) * thresholds
    shapes = [{0: torch.export.Dim("batch")}] * len(inputs)
    program = torch.export.export(_Graph(model, real).eval(), inputs, dynamic_shapes=shapes)
    for node in program.graph.nodes:  # it names files in the user's home folder
        node.meta.pop("stack_trace", None)
    if not real:
        follow_inputs(program)
        fix_types(program)
        program.example_inputs = None
        torch.export.save(program, path)
        return
    optional("onnxscript", "Export to ONNX", "onnx onnxscript")
    # Runtimes optimise the graph themselves.
    options: Any = {"external_data": False, "verbose": False, "optimize": False}
    names = _OUTPUTS if model.soft_output else _OUTPUTS[:-1]
    torch.onnx.export(program, f=path, output_names=names, dynamic_shapes=shapes, **options)


_aten = torch.ops.aten
_FILLS = {_aten.zeros.default: 0, _aten.ones.default: 1, _aten.arange.default: 1}


def _replacement(graph: fx.Graph, node: fx.Node, anchor: fx.Node) -> fx.Node | None:
    def call(target: Any, *values: fx.node.Argument, **named: torch.dtype) -> fx.Node:
        made = graph.call_function(target, values, dict(named))
        made.meta = dict(node.meta)
        return made

    if node.target in (_aten.to.device, _aten.to.dtype_layout):
        return call(_aten.to.dtype, node.args[0], node.meta["val"].dtype)
    if node.target not in (*_FILLS, _aten.full.default):
        return None
    counting, dtype = node.target is _aten.arange.default, node.meta["val"].dtype
    size = [node.args[0]] if counting else node.args[0]
    value = _FILLS.get(node.target, node.args[-1])
    filled = call(_aten.new_full.default, anchor, size, value, dtype=dtype)
    return call(_aten.sub.Tensor, call(_aten.cumsum.default, filled, 0), 1) if counting else filled


def follow_inputs(program: torch.export.ExportedProgram) -> None:
    """Make new tensors beside the last input, and drop the checks that name the CPU."""
    graph = program.graph
    anchor = graph.find_nodes(op="placeholder")[-1]
    for node in list(graph.nodes):
        with graph.inserting_before(node):
            made = _replacement(graph, node, anchor)
        if made is not None:
            node.replace_all_uses_with(made)
        if made is not None or node.target is _aten._assert_tensor_metadata.default:
            graph.erase_node(node)
    program.graph_module.recompile()


def fix_types(program: torch.export.ExportedProgram) -> None:
    """Floats made of integers or truth values alone would take the default type of each call."""

    def is_float(node: fx.Node) -> bool:
        value = node.meta.get("val")
        return isinstance(value, torch.Tensor) and (value.is_floating_point() or value.is_complex())

    graph = program.graph
    for node in list(graph.nodes):
        typed = "dtype" in node.kwargs or node.target is _aten.to.dtype
        typed = typed or any(map(is_float, node.all_input_nodes))
        if isinstance(node.target, torch._ops.OpOverload) and is_float(node) and not typed:
            with graph.inserting_after(node):
                cast = graph.call_function(_aten.to.dtype, (node, node.meta["val"].dtype))
            cast.meta = dict(node.meta)
            node.replace_all_uses_with(cast)
            cast.update_arg(0, node)
    program.graph_module.recompile()
