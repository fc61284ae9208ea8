"""Free an exported program from the device and the default type that it was traced with."""

import torch
from torch import fx

_aten = torch.ops.aten
_FILLS = {_aten.zeros.default: 0, _aten.ones.default: 1, _aten.arange.default: 1}


def _replacement(graph: fx.Graph, node: fx.Node, anchor: fx.Node) -> fx.Node | None:
    def call(
        target: torch._ops.OpOverload, *values: fx.node.Argument, **named: torch.dtype
    ) -> fx.Node:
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
        inputs = node.all_input_nodes
        typed = (
            "dtype" in node.kwargs or node.target is _aten.to.dtype or any(map(is_float, inputs))
        )
        if isinstance(node.target, torch._ops.OpOverload) and is_float(node) and not typed:
            with graph.inserting_after(node):
                cast = graph.call_function(_aten.to.dtype, (node, node.meta["val"].dtype))
            cast.meta = dict(node.meta)
            node.replace_all_uses_with(cast)
            cast.update_arg(0, node)
    program.graph_module.recompile()
