"""Walk an ONNX graph with symbolic tensors."""

import graphlib
import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nnverify.errors import InputError, TooLargeError
from nnverify.readers.models import symbolic
from nnverify.readers.models.onnx_operators import OPERATORS, Context
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

_HEADS = ("Softmax", "LogSoftmax", "Sigmoid", "ArgMax")
_AFTER_HEADS = (
    "Identity",
    "Cast",
    "Reshape",
    "Flatten",
    "Squeeze",
    "ArgMax",
    "ai.onnx.ml.ZipMap",
    "ai.onnx.ml.ArrayFeatureExtractor",
)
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
_CONTROL_FLOW = ("If", "Loop", "Scan")


@dataclass(frozen=True)
class SetAside:
    """The result of a final Softmax or the like. `name` is the graph's name for the scores that went in."""

    scores: Tensor
    name: str
    head: str
    complement: bool = False  # 1 - sigmoid, which scikit-learn puts before the sigmoid itself


@dataclass
class Trace:
    builder: Builder
    outputs: dict[str, Tensor] = field(default_factory=dict)
    heads: set[str] = field(default_factory=set)


def trace(
    model: onnx.ModelProto, input_name: str, input_shape: tuple[int, ...], batch: tuple[int, int] = (1, 1)
) -> Trace:
    """Raises `InputError` with every node that cannot be read."""
    result = Trace(Builder(input_shape))
    opset = next((entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")), 0)
    if not 6 <= opset <= onnx.defs.onnx_opset_version():
        raise InputError(f"opset {opset} is outside 6 to {onnx.defs.onnx_opset_version()}; export it with one of those")
    values: dict[str, Any] = {"": None, input_name: result.builder.input}
    values |= {tensor.name: _array(tensor) for tensor in model.graph.initializer}
    faults = []
    for label, node in _needed_nodes(model.graph, set(values)):
        context = Context(result.builder, opset, sum(map(bool, node.output)), batch)
        try:
            values.update(zip(filter(None, node.output), _apply(node, context, values)))
        except TooLargeError as error:
            raise TooLargeError(f"{label}: {error}") from None
        except Unsupported as error:
            faults.append(f"{label} {error}")
        except (ValueError, IndexError, TypeError, AttributeError, ZeroDivisionError) as error:
            faults.append(f"{label} is malformed ({error})")
        if not faults and node.output[0] in values:
            used = {name for other in model.graph.node for name in other.input} if len(node.output) > 1 else set()
            faults += [
                f"{label} has an output, {name!r}, that is not piecewise linear"
                for name in node.output
                if name in used and name not in values
            ]
    if faults:
        raise InputError(
            "cannot be read as a ReLU network:\n  " + "\n  ".join(faults) + "\n"
            "Export the part of the model before these nodes, or replace them with operators in docs/models.md."
        )
    for output in model.graph.output:
        value, name = values.get(output.name), output.name
        if value is None or (isinstance(value, SetAside) and value.complement):
            raise InputError(f"its output {name!r} is not piecewise linear")
        if isinstance(value, SetAside):
            result.heads.add(value.head)
            name, value = value.name, value.scores
        result.outputs[name] = symbolic.lift(value)
    if not result.outputs:
        raise InputError("it has no output")
    return result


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
    if kind not in (*OPERATORS, *_HEADS, *_AFTER_HEADS, *_ON_CONSTANTS):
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
    if any(isinstance(value, SetAside) for value in inputs):
        return [_after_head(kind, inputs)]
    if kind in _HEADS:
        return [SetAside(symbolic.lift(inputs[0]), node.input[0], kind)]
    if kind not in OPERATORS:
        return _evaluate(node, inputs, context.opset)
    outputs = OPERATORS[kind](context, *inputs, **attributes)
    return outputs if isinstance(outputs, list) else [outputs]


def _after_head(kind: str, inputs: list[Any]) -> SetAside:
    heads = [value for value in inputs if isinstance(value, SetAside)]
    head = heads[-1]
    if kind in _AFTER_HEADS and len(heads) == 1:
        return head
    if head.head == "Sigmoid" and head.scores.size == 1 and len(inputs) == 2 and not head.complement:
        if kind == "Sub" and isinstance(inputs[0], np.ndarray) and np.all(inputs[0] == 1):
            return replace(head, complement=True)
        if kind == "Concat" and heads[0].complement and heads[0].name == head.name:
            return head
    raise Unsupported(f"uses the result of a {head.head} of {head.name!r}, which is allowed only as the last step")


def _evaluate(node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any]:
    from onnx.reference import ReferenceEvaluator

    if any(symbolic.varies(value) for value in inputs):
        raise Unsupported("is not piecewise linear; it is supported only on constants")
    arrays = [symbolic.constant(value).mid if isinstance(value, Tensor) else value for value in inputs]
    if any(isinstance(value, Tensor) for value in inputs):
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
    results = ReferenceEvaluator(node, opsets={"": opset}).run(None, dict(zip(node.input, arrays)))
    return [np.asarray(result) for result in results]
