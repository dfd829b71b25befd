"""Walk an ONNX graph with symbolic tensors."""

import graphlib
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nnverify.errors import InputError, TooLargeError
from nnverify.network.graph import Port
from nnverify.readers.models import symbolic
from nnverify.readers.models.agreement import half_precision_notice

# Importing a file of operators registers them.
from nnverify.readers.models.from_onnx import onnx_final, onnx_quantised, onnx_recurrent, onnx_windows  # noqa: F401
from nnverify.readers.models.from_onnx.onnx_activations import SPELLING, spelling_operands
from nnverify.readers.models.from_onnx.onnx_final import Ending, Endings
from nnverify.readers.models.from_onnx.onnx_operators import FLOAT_TYPES, OPERATORS, Context
from nnverify.readers.models.spelling import Unfinished, settled, spelled
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

_CONDITIONS = ("Less", "Greater", "LessOrEqual", "GreaterOrEqual", "Not", "And", "Or")
_MOVES = ("Reshape", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Slice", "Gather", "Identity")
# On constants, these are evaluated by ONNX's own reference code.
_ON_CONSTANTS = (
    *(*_CONDITIONS, "Equal", "Where", "Mod", "Floor", "Ceil"),
    *("ReduceProd", "ReduceL2", "Sqrt", "Pow", "Reciprocal", "Exp", "Log", "Erf", "QuantizeLinear", "Round", "Sign"),
    *("Range", "Trilu"),
)
_ONLY_ON_CONSTANTS = "is supported only on constants"
_WITH_KERNELS = ("Conv", "ConvTranspose")
_OLDEST_OPSET = 6
_CONTROL_FLOW = ("If", "Loop", "Scan")
LabelledNodes = list[tuple[str, onnx.NodeProto]]  # nodes, each with a label for messages


@dataclass(frozen=True)
class Trace:
    builder: Builder
    endings: Endings

    @property
    def scores(self) -> Tensor:
        return symbolic.concatenated(list(self.endings.scores.values()))


def trace(
    model: onnx.ModelProto, inputs: Sequence[Port], batch: tuple[int, int] = (1, 1), kind: type[Builder] = Builder
) -> Trace:
    """Run the graph on its inputs, numbered as one vector. Raises `InputError` with every node that cannot be read."""
    opset = next((entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")), 0)
    if not _OLDEST_OPSET <= opset <= (newest := onnx.defs.onnx_opset_version()):
        raise InputError(f"opset {opset} is outside {_OLDEST_OPSET} to {newest}; export it with one of those")
    stored = {tensor.name for tensor in model.graph.initializer}
    nodes = _needed_nodes(model.graph, {"", *stored, *(port.name for port in inputs)})
    final = _final_curves(nodes)
    _refuse(_blocking(nodes, {port.name for port in inputs}, final))
    shape = [sum(math.prod(port.shape) for port in inputs)]
    try:
        return _walked(model, nodes, inputs, Context(kind(shape), opset, 0, batch), final)
    except InputError as error:
        if not final or isinstance(error, TooLargeError):
            raise
    # What follows a Sigmoid, a Tanh or a Softmax is more than a classifier does, so it is hidden after all.
    return _walked(model, nodes, inputs, Context(kind(shape), opset, 0, batch), final=set())


def _final_curves(nodes: LabelledNodes) -> set[str]:
    """Return the results of the Sigmoid, Tanh and Softmax nodes after which nothing is computed."""
    computed_on = set[str]()
    for _, node in reversed(nodes):
        if _kind(node) not in onnx_final.FOLLOWERS or computed_on.intersection(node.output):
            computed_on.update(node.input)
    return {node.output[0] for _, node in nodes if _kind(node) in onnx_final.SMOOTH} - computed_on


def _starts_ending(node: onnx.NodeProto, final: set[str]) -> bool:
    return node.output[0] in final if _kind(node) in onnx_final.SMOOTH else _kind(node) in onnx_final.STARTS


def _walked(
    model: onnx.ModelProto, nodes: LabelledNodes, inputs: Sequence[Port], context: Context, final: set[str]
) -> Trace:
    builder = context.builder
    sizes = [math.prod(port.shape) for port in inputs]
    values: dict[str, Any] = {"": None}
    for port, places in zip(inputs, np.split(builder.input.indices(), np.cumsum(sizes))):
        values[port.name] = builder.input.take(places.reshape(port.shape))
    values |= {tensor.name: _array(tensor) for tensor in model.graph.initializer}
    last_readers = {name: label for label, node in nodes for name in node.input if name}
    outputs = {output.name for output in model.graph.output}
    on_grids = onnx_quantised.on_their_grids([node for _, node in nodes], values)
    plain_casts, faults = _casts_of_truth_values(nodes), list[str]()
    for label, node in nodes:
        written, builder.place = list(filter(None, node.output)), label
        try:
            if node.output[0] in on_grids and symbolic.varies(values.get(node.input[0])):
                results = [onnx_quantised.requantised(*(values[name] for name in node.input))]
            elif node.output[0] in plain_casts and isinstance(values.get(node.input[0]), Tensor | Unfinished):
                results = [values[node.input[0]]]
            else:
                results = _apply(node, replace(context, outputs=len(written)), values, final)
            for name, result in zip(node.output, results):
                values[name] = (settled(result) if name in outputs else result) if name else None
        except TooLargeError as error:
            raise TooLargeError(f"{label}: {error}") from None
        except Unsupported as error:
            faults.append(f"{label} {error}")
        except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
            faults.append(f"{label} is malformed ({error})")
        if not faults and node.output[0] in values:
            missing = [name for name in written if name in last_readers and name not in values]
            faults += [f"{label} has an output, {name!r}, that is not supported" for name in missing]
        for name in set(node.input) - outputs:
            if last_readers.get(name) is label:
                values.pop(name, None)
    _refuse(faults)
    types = {value.type.tensor_type.elem_type for value in model.graph.input}
    types |= {entry.i for _, node in nodes if _kind(node) == "Cast" for entry in node.attribute if entry.name == "to"}
    if onnx.TensorProto.FLOAT16 in types:
        builder.notify(half_precision_notice("float16"))
    if not model.graph.output:
        raise InputError("it has no output")
    return Trace(builder, Endings.of([_ending(values.get(output.name), output.name) for output in model.graph.output]))


def _casts_of_truth_values(nodes: LabelledNodes) -> set[str]:
    """Return the results of the Cast nodes that leave a comparison's zeros and ones as they are."""
    truths, casts = set[str](), set[str]()
    for _, node in nodes:
        kind, reads_truths = _kind(node), not truths.isdisjoint(node.input[:1])
        to = next((entry.i for entry in node.attribute if entry.name == "to"), None)
        if kind == "Cast" and reads_truths and to in (onnx.TensorProto.BOOL, *FLOAT_TYPES):
            casts.update(node.output)
        if kind in _CONDITIONS or to == onnx.TensorProto.BOOL or (reads_truths and kind in _MOVES):
            truths.update(node.output)
    return casts


def _refuse(faults: list[str]) -> None:
    if faults:
        raise InputError(
            "cannot be read:\n  " + "\n  ".join(faults) + "\n"
            "Export the part of the model before these nodes, or replace them with operators in docs/models.md."
        )


def _blocking(nodes: LabelledNodes, inputs: set[str], final: set[str]) -> list[str]:
    """Return the faults that show without any value, so that a large model is refused at once."""
    varying = set(inputs)
    finals = dict[str, str]()  # by each tensor past a label: the operator that gave it, and what that reads
    faults = []
    for label, node in nodes:
        kind = _kind(node)
        varies = [name in varying for name in (node.input[:1] if kind == "CastLike" else node.input)]
        if any(varies) and kind not in ("Shape", "Size", "IsNaN"):
            varying.update(filter(None, node.output))
        past = [finals[name] for name in node.input if name in finals]
        if fault := _unknown(node):
            faults.append(f"{label} {fault}")
        elif past and kind not in onnx_final.FOLLOWERS:
            faults.append(f"{label} uses the result of {past[-1]}, which is allowed only as the last step")
            past = []
        elif kind in _ON_CONSTANTS and kind not in OPERATORS and any(varies):
            faults.append(f"{label} {_ONLY_ON_CONSTANTS}")
        elif kind in _WITH_KERNELS and varies[:2] == [True, True]:
            faults.append(f"{label} {symbolic.NEEDS_CONSTANT}")
        if node.input and _starts_ending(node, final):
            past.append(f"a {kind} of {node.input[0]!r}")
        if past:
            finals |= dict.fromkeys(filter(None, node.output), past[-1])
    return faults


def _unknown(node: onnx.NodeProto) -> str:
    """Say what is unknown about a node's operator or attributes, if anything."""
    kind = _kind(node)
    if kind in _CONTROL_FLOW:
        return "is control flow"
    if kind not in (*OPERATORS, *onnx_final.KINDS, *_ON_CONSTANTS):
        return "is not a supported operator"
    if kind in OPERATORS:
        known = inspect.signature(OPERATORS[kind]).parameters
        for name in (entry.name for entry in node.attribute):
            if name not in known or known[name].kind != known[name].KEYWORD_ONLY:
                return f"has the unknown attribute {name!r}"
    return ""


def _ending(value: Any, name: str) -> Ending:
    if value is None:
        raise InputError(f"its output {name!r} is not supported")
    return value if isinstance(value, Ending) else Ending.plain(symbolic.lift(value), name)


def _array(tensor: Any) -> Value:
    symbolic.require_entries(tensor.dims, symbolic.MAX_TENSOR_ENTRIES)
    try:
        return numpy_helper.to_array(tensor)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"its tensor {tensor.name!r} is damaged ({error})") from None


def _kind(node: onnx.NodeProto) -> str:
    return str(node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}")


def _needed_nodes(graph: onnx.GraphProto, known: set[str]) -> LabelledNodes:
    """Return the nodes that the outputs depend on, each after its inputs, with a label for messages."""
    labels = [f"node {repr(node.name) if node.name else k} ({_kind(node)})" for k, node in enumerate(graph.node)]
    makers: dict[str, int] = {}
    for k, node in enumerate(graph.node):
        for name in filter(None, node.output):
            if name in known or makers.setdefault(name, k) != k:
                raise InputError(f"{labels[k]} writes the tensor {name!r} a second time")
    needs: dict[int, list[int]] = {}
    wanted = [(output.name, "the graph's output") for output in graph.output]
    while wanted:
        name, user = wanted.pop()
        if name not in known and name not in makers:
            raise InputError(f"{user} reads the tensor {name!r}, which nothing defines")
        if name in makers and makers[name] not in needs:
            inputs = graph.node[makers[name]].input
            needs[makers[name]] = [makers[other] for other in inputs if other in makers]
            wanted += [(other, labels[makers[name]]) for other in inputs]
    try:
        order = list(graphlib.TopologicalSorter(dict(sorted(needs.items()))).static_order())
    except graphlib.CycleError as error:
        raise InputError("its graph has a cycle: " + " -> ".join(labels[k] for k in error.args[1])) from None
    in_file_order = all(earlier < k for k, inputs in needs.items() for earlier in inputs)
    return [(labels[k], graph.node[k]) for k in (sorted(order) if in_file_order else order)]


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, onnx.TensorProto):
            return _array(value)
        return value.decode() if isinstance(value, bytes) else value

    return {entry.name: plain(helper.get_attribute_value(entry)) for entry in node.attribute}


def _apply(node: onnx.NodeProto, context: Context, values: dict[str, Any], final: set[str]) -> list[Any]:
    """Return the node's outputs, or none if an earlier node has already failed."""
    kind = _kind(node)
    attributes = _attributes(node)
    if any(name not in values for name in node.input):
        return []
    inputs = [values[name] for name in node.input]
    is_final = _starts_ending(node, final) and not symbolic.has_mask(inputs[0])
    if is_final or any(isinstance(value, Ending) for value in inputs):
        return [onnx_final.apply_final(kind, node, list(map(settled, inputs)), attributes, context)]
    is_fixed = not any(isinstance(value, Unfinished) or symbolic.varies(value) for value in inputs)
    if kind in SPELLING and not is_fixed:
        ordinary = partial(_computed, kind, context, inputs, attributes)
        return [spelled(context.builder, SPELLING[kind], spelling_operands(kind, inputs, attributes), ordinary)]
    if kind in onnx_final.KINDS and kind not in OPERATORS:
        raise Unsupported("is supported only on the result of a final Softmax, Sigmoid or ArgMax")
    if kind in _ON_CONSTANTS and (is_fixed or kind not in OPERATORS):
        return _evaluate(node, list(map(settled, inputs)), context.opset)
    outputs = _computed(kind, context, inputs, attributes)
    return outputs if isinstance(outputs, list) else [outputs]


def _computed(kind: str, context: Context, inputs: list[Any], attributes: dict[str, Any]) -> Any:
    return OPERATORS[kind](context, *map(settled, inputs), **attributes)


def _evaluate(node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any]:
    from onnx.reference import ReferenceEvaluator

    if any(symbolic.varies(value) for value in inputs):
        raise Unsupported(_ONLY_ON_CONSTANTS)
    arrays = [symbolic.constant(value).mid if isinstance(value, Tensor) else value for value in inputs]
    if any(isinstance(value, Tensor) for value in inputs):
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
    results = ReferenceEvaluator(node, opsets={"": opset}).run(None, dict(zip(node.input, arrays)))
    return [np.asarray(result) for result in results]
