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
from nnverify.readers.models import onnx_final, symbolic
from nnverify.readers.models.onnx_final import Ending, Endings
from nnverify.readers.models.onnx_operators import OPERATORS, Context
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
    values: dict[str, Any] = {"": None}
    for port, places in zip(inputs, np.split(builder.input.indices(), np.cumsum(sizes))):
        values[port.name] = builder.input.take(places.reshape(port.shape))
    values |= {tensor.name: _array(tensor) for tensor in model.graph.initializer}
    used = {name for node in model.graph.node for name in node.input}
    faults = list[str]()
    for label, node in _needed_nodes(model.graph, set(values)):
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
            missing = [name for name in written if name in used and name not in values]
            faults += [f"{label} has an output, {name!r}, that is not piecewise linear" for name in missing]
    if faults:
        raise InputError(
            "cannot be read as a ReLU network:\n  " + "\n  ".join(faults) + "\n"
            "Export the part of the model before these nodes, or replace them with operators in docs/models.md."
        )
    if not model.graph.output:
        raise InputError("it has no output")
    return Trace(builder, Endings.of([_ending(values.get(output.name), output.name) for output in model.graph.output]))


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
    if kind in _CONTROL_FLOW:
        raise Unsupported("is control flow")
    if kind not in (*OPERATORS, *onnx_final.KINDS, *_ON_CONSTANTS):
        raise Unsupported("is not a supported piecewise linear operator")
    attributes = _attributes(node)
    if kind in OPERATORS:
        known = inspect.signature(OPERATORS[kind]).parameters
        unknown = [name for name in attributes if name not in known or known[name].kind != known[name].KEYWORD_ONLY]
        if unknown:
            raise Unsupported(f"has the unknown attribute {unknown[0]!r}")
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
        raise Unsupported("is not piecewise linear; it is supported only on constants")
    arrays = [symbolic.constant(value).mid if isinstance(value, Tensor) else value for value in inputs]
    if any(isinstance(value, Tensor) for value in inputs):
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
    results = ReferenceEvaluator(node, opsets={"": opset}).run(None, dict(zip(node.input, arrays)))
    return [np.asarray(result) for result in results]
