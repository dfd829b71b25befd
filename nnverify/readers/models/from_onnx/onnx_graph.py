"""Walk an ONNX graph with symbolic tensors."""

import graphlib
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nnverify.errors import InputError, TooLargeError
from nnverify.network.graph import Port
from nnverify.readers.models import symbolic
from nnverify.readers.models.from_onnx import onnx_final
from nnverify.readers.models.from_onnx.onnx_final import Ending, Endings
from nnverify.readers.models.from_onnx.onnx_operators import OPERATORS, Context
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

# Evaluated by ONNX's own reference code, and only on constants.
_ON_CONSTANTS = (
    "Equal",
    "Less",
    "Greater",
    "Not",
    "And",
    "Or",
    "Where",
    "Mod",
    "Floor",
    "Ceil",
    "ReduceProd",
    "Sqrt",
    "Pow",
    "Reciprocal",
    "Exp",
    "ReduceL2",
)
_ONLY_ON_CONSTANTS = "is not piecewise linear; it is supported only on constants"
_PRODUCTS = ("Mul", "MatMul", "Gemm", "Conv", "ConvTranspose")
_OLDEST_OPSET = 6
_CONTROL_FLOW = ("If", "Loop", "Scan")


@dataclass(frozen=True)
class Trace:
    builder: Builder
    endings: Endings


def trace(model: onnx.ModelProto, inputs: Sequence[Port], batch: tuple[int, int] = (1, 1)) -> Trace:
    """The inputs are numbered as one vector. Raises `InputError` with every node that cannot be read."""
    sizes = [math.prod(port.shape) for port in inputs]
    builder = Builder([sum(sizes)])
    opset = next((entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")), 0)
    if not _OLDEST_OPSET <= opset <= (newest := onnx.defs.onnx_opset_version()):
        raise InputError(f"opset {opset} is outside {_OLDEST_OPSET} to {newest}; export it with one of those")
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    nodes = _needed_nodes(model.graph, {"", *stored, *(port.name for port in inputs)})
    _refuse(_blocking(nodes, {port.name for port in inputs}))
    values: dict[str, Any] = {"": None}
    for port, places in zip(inputs, np.split(builder.input.indices(), np.cumsum(sizes))):
        values[port.name] = builder.input.take(places.reshape(port.shape))
    values |= {name: _array(tensor) for name, tensor in stored.items()}
    last_readers = {name: label for label, node in nodes for name in node.input if name}
    outputs = {output.name for output in model.graph.output}
    faults = list[str]()
    for label, node in nodes:
        written = list(filter(None, node.output))
        try:
            values.update(zip(written, _apply(node, Context(builder, opset, len(written), batch), values)))
        except TooLargeError as error:
            raise TooLargeError(f"{label}: {error}") from None
        except Unsupported as error:
            faults.append(f"{label} {error}")
        except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
            faults.append(f"{label} is malformed ({error})")
        if not faults and node.output[0] in values:
            missing = [name for name in written if name in last_readers and name not in values]
            faults += [f"{label} has an output, {name!r}, that is not piecewise linear" for name in missing]
        for name in set(node.input) - outputs:
            if last_readers.get(name) is label:
                values.pop(name, None)
    _refuse(faults)
    if not model.graph.output:
        raise InputError("it has no output")
    return Trace(builder, Endings.of([_ending(values.get(output.name), output.name) for output in model.graph.output]))


def _refuse(faults: list[str]) -> None:
    if faults:
        raise InputError(
            "cannot be read as a ReLU network:\n  " + "\n  ".join(faults) + "\n"
            "Export the part of the model before these nodes, or replace them with operators in docs/models.md."
        )


def _blocking(nodes: list[tuple[str, onnx.NodeProto]], inputs: set[str]) -> list[str]:
    """The faults that show without any value, so that a large model is refused at once."""
    varying = set(inputs)
    finals = dict[str, str]()  # by each tensor past a final operator: that operator and what it reads
    faults = []
    for label, node in nodes:
        kind = _kind(node)
        varies = [name in varying for name in node.input]
        past = [finals[name] for name in node.input if name in finals]
        if fault := _unknown(node):
            faults.append(f"{label} {fault}")
        elif past and kind not in onnx_final.FOLLOWERS:
            faults.append(f"{label} uses the result of {past[-1]}, which is allowed only as the last step")
            past = []
        elif kind in _ON_CONSTANTS and any(varies):
            faults.append(f"{label} {_ONLY_ON_CONSTANTS}")
        elif (kind in _PRODUCTS and varies[:2] == [True, True]) or (kind == "Div" and varies[1:] == [True]):
            faults.append(f"{label} {symbolic.NEEDS_CONSTANT}")
        if any(varies) and kind not in ("Shape", "Size") and (kind != "CastLike" or varies[0]):
            varying.update(filter(None, node.output))
        if kind in onnx_final.STARTS and node.input:
            past.append(f"a {kind} of {node.input[0]!r}")
        if past:
            finals |= dict.fromkeys(filter(None, node.output), past[-1])
    return faults


def _unknown(node: onnx.NodeProto) -> str:
    """What is unknown about a node's operator or attributes, if anything."""
    kind = _kind(node)
    if kind in _CONTROL_FLOW:
        return "is control flow"
    if kind not in (*OPERATORS, *onnx_final.KINDS, *_ON_CONSTANTS):
        return "is not a supported piecewise linear operator"
    if kind in OPERATORS:
        known = inspect.signature(OPERATORS[kind]).parameters
        for name in (entry.name for entry in node.attribute):
            if name not in known or known[name].kind != known[name].KEYWORD_ONLY:
                return f"has the unknown attribute {name!r}"
    return ""


def _ending(value: Any, name: str) -> Ending:
    if value is None:
        raise InputError(f"its output {name!r} is not piecewise linear")
    return value if isinstance(value, Ending) else Ending.plain(symbolic.lift(value), name)


def _array(tensor: Any) -> Value:
    symbolic.require_entries(tensor.dims, symbolic.MAX_TENSOR_ENTRIES)
    try:
        return numpy_helper.to_array(tensor)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"its tensor {tensor.name!r} is damaged ({error})") from None


def _kind(node: onnx.NodeProto) -> str:
    return str(node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}")


def _needed_nodes(graph: onnx.GraphProto, known: set[str]) -> list[tuple[str, onnx.NodeProto]]:
    """The nodes that the outputs depend on, each after its inputs, with a label for messages."""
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


def _apply(node: onnx.NodeProto, context: Context, values: dict[str, Any]) -> list[Any]:
    """The node's outputs; none if an earlier node has already failed."""
    kind = _kind(node)
    attributes = _attributes(node)
    if any(name not in values for name in node.input):
        return []
    inputs = [values[name] for name in node.input]
    if kind in onnx_final.STARTS or any(isinstance(value, Ending) for value in inputs):
        return [onnx_final.apply_final(kind, node, inputs, attributes, context)]
    if kind in onnx_final.KINDS:
        raise Unsupported("is supported only on the result of a final Softmax, Sigmoid or ArgMax")
    if kind not in OPERATORS:
        return _evaluate(node, inputs, context.opset)
    outputs = OPERATORS[kind](context, *inputs, **attributes)
    return outputs if isinstance(outputs, list) else [outputs]


def _evaluate(node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any]:
    from onnx.reference import ReferenceEvaluator

    if any(symbolic.varies(value) for value in inputs):
        raise Unsupported(_ONLY_ON_CONSTANTS)
    arrays = [symbolic.constant(value).mid if isinstance(value, Tensor) else value for value in inputs]
    if any(isinstance(value, Tensor) for value in inputs):
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
    results = ReferenceEvaluator(node, opsets={"": opset}).run(None, dict(zip(node.input, arrays)))
    return [np.asarray(result) for result in results]
