"""LinearClassifier and LinearRegressor, and the endings that skl2onnx writes, as ordinary ONNX operators."""

import copy
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from nnverify.errors import InputError
from nnverify.readers.models.agreement import run_in_onnxruntime

_ML, _OPSET, _OLDEST_OPSET, _IR_VERSION = "ai.onnx.ml", 9, 7, 7
_TRANSFORMS = {b"NONE": "Identity", b"LOGISTIC": "Sigmoid", b"SOFTMAX": "Softmax"}
_TESTED_ROWS, _TOLERANCE = 32, 1e-4


class NodeWriter(list[onnx.NodeProto]):
    """A list of new nodes, whose results are named after a `prefix` unless they get a name."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    def add(self, operator: str, read: list[str], name: str = "", **attributes: Any) -> str:
        self.append(helper.make_node(operator, read, [name or f"{self.prefix}/{len(self)}"], **attributes))
        return self[-1].output[0]

    def constant(self, values: np.ndarray) -> str:
        return self.add("Constant", [], value=numpy_helper.from_array(values))


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    return {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}


def with_all_scores(model: onnx.ModelProto) -> onnx.ModelProto:
    """Return the model with the raw scores of a LinearClassifier as an output, where it had a map or one column.

    Otherwise the label would be chosen from other values than the outputs. If nothing changes, it is the given object.
    """
    shown = dict[str, str]()  # by each tensor that only shows some scores
    for node in model.graph.node:
        if node.op_type == "LinearClassifier" and attributes_of(node).get("post_transform", b"NONE") == b"NONE":
            shown |= {name: name for name in node.output[1:]}
        elif node.op_type in ("ZipMap", "ArrayFeatureExtractor", "Identity") and shown.keys() & node.input[:1]:
            shown |= dict.fromkeys(node.output, shown[node.input[0]])
    if all(shown.get(value.name, value.name) == value.name for value in model.graph.output):
        return model
    changed = copy.deepcopy(model)
    for value in (value for value in changed.graph.output if value.name in shown):
        value.CopyFrom(onnx.ValueInfoProto(name=shown[value.name]))
    return changed


def without_linear_models(model: onnx.ModelProto) -> onnx.ModelProto:
    """Return the same function in ordinary operators. It is the given object if that needs no change."""
    makers = {name: node for node in model.graph.node for name in node.output}
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    nodes, shares = list[onnx.NodeProto](), _shares_of_two(makers, stored)  # tensors whose rows add up to 1
    for node in model.graph.node:
        if node.domain == _ML and node.op_type in ("LinearClassifier", "LinearRegressor"):
            nodes += (written := _written_out(node))
            shares.update(part.output[0] for part in written if part.op_type in ("Softmax", "Concat"))
        elif shares.intersection(node.input[:1]) and _divides_by_sum(node, makers, stored):
            nodes.append(helper.make_node("Identity", node.input[:1], node.output))
        else:
            nodes.append(node)
    if nodes == list(model.graph.node):
        return model
    changed = copy.deepcopy(model)
    del changed.graph.node[:], changed.opset_import[:]
    changed.graph.node.extend(nodes)
    versions = {entry.domain: entry.version for entry in model.opset_import}
    if versions.get("", 0) < _OLDEST_OPSET:  # a model of ai.onnx.ml alone needs none
        versions[""] = _OPSET
    changed.opset_import.extend(helper.make_opsetid(*entry) for entry in versions.items())
    return changed


def _shares_of_two(makers: dict[str, onnx.NodeProto], stored: dict[str, TensorProto]) -> set[str]:
    """Find the Sigmoids of two scores s and -s, which is how skl2onnx writes a LogisticRegression in float64."""

    def operand(name: str, operator: str) -> str:
        node = makers.get(name)
        if node is None or node.op_type != operator or len(node.input) != 2 or node.input[1] not in stored:
            return ""
        values = numpy_helper.to_array(stored[node.input[1]])
        return node.input[0] if values.shape[-1:] == (2,) and np.all(values[..., 0] == -values[..., 1]) else ""

    sigmoids = (node for node in makers.values() if node.op_type == "Sigmoid" and node.input)
    return {node.output[0] for node in sigmoids if operand(operand(node.input[0], "Add"), "MatMul")}


def _divides_by_sum(node: onnx.NodeProto, makers: dict[str, onnx.NodeProto], stored: dict[str, TensorProto]) -> bool:
    if node.op_type == "Normalizer":
        return attributes_of(node).get("norm") == b"L1"
    total = makers.get(node.input[-1]) if node.op_type == "Div" else None
    if total is None or total.op_type != "ReduceSum" or not attributes_of(total).get("keepdims", 1):
        return False
    sizes = makers.get(total.input[0])
    is_of_input = sizes is not None and sizes.op_type == "Abs" and sizes.input[0] == node.input[0]
    axes = numpy_helper.to_array(stored[total.input[-1]]).tolist() if total.input[-1] in stored else None
    return is_of_input and attributes_of(total).get("axes", axes) in ([1], [-1])


def _written_out(node: onnx.NodeProto) -> NodeWriter:
    given, label = attributes_of(node), f"its {node.op_type}"
    classes = given.get("classlabels_strings") or given.get("classlabels_ints", [])
    count = len(given.get("intercepts", ())) or given.get("targets") or len(classes) or 1
    transform = _TRANSFORMS.get(given.get("post_transform", b"NONE"))
    if transform is None:
        raise InputError(f"{label} has the post_transform {given['post_transform'].decode(errors='replace')}")
    weights = np.array(given.get("coefficients", ()), np.float32)
    is_classifier = node.op_type == "LinearClassifier"
    fits = len(node.input) == 1 and len(node.output) == 1 + is_classifier and weights.size and not weights.size % count
    if not fits or (is_classifier and not 1 < len(classes) == count):
        raise InputError(f"{label} does not have one row of coefficients for each of its outputs")
    rows = np.column_stack([weights.reshape(count, -1), np.array(given.get("intercepts") or [0] * count, np.float32)])
    is_one_score = is_classifier and transform == "Sigmoid" and len(rows) == 2 and np.all(rows[0] == -rows[1])
    rows = rows[1:] if is_one_score else rows
    nodes = NodeWriter(f"nnverify/{node.output[-1]}")
    product = nodes.add("MatMul", [nodes.add("Cast", node.input, to=TensorProto.FLOAT), nodes.constant(rows[:, :-1].T)])
    scores = nodes.add("Add", [product, nodes.constant(rows[:, -1])], node.output[-1] * (transform == "Identity"))
    if is_one_score:
        second = nodes.add("Sigmoid", [scores])
        first = nodes.add("Sub", [nodes.constant(np.ones(1, np.float32)), second])
        scores = nodes.add("Concat", [first, second], node.output[-1], axis=1)
    elif transform != "Identity":
        nodes.add(transform, [scores], node.output[-1])
    if is_classifier:
        names = nodes.constant(np.array(classes, object if isinstance(classes[0], bytes) else np.int64))
        nodes.add("Gather", [names, nodes.add("ArgMax", [scores], axis=1, keepdims=0)], node.output[0])
    _require_same_results(node, nodes, weights.reshape(count, -1))
    return nodes


def _require_same_results(node: onnx.NodeProto, nodes: NodeWriter, weights: np.ndarray) -> None:
    """Require that onnxruntime gives the same results for the node and its replacement.

    The operators' specification leaves some cases open.
    """
    sizes = np.abs(weights).max(axis=0) * np.sqrt(weights.shape[1])  # so that no Sigmoid saturates
    points = np.random.default_rng(0).standard_normal((_TESTED_ROWS, len(sizes))) / np.where(sizes > 1e-30, sizes, 1)
    feed = helper.make_tensor_value_info(node.input[0], TensorProto.FLOAT, points.shape)
    opsets, results = [helper.make_opsetid("", _OPSET), helper.make_opsetid(_ML, 1)], []
    for version in ([node], nodes):
        graph = helper.make_graph(version, "part", [feed], [onnx.ValueInfoProto(name=name) for name in node.output])
        part = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
        results.append(run_in_onnxruntime(part, {feed.name: points.astype(np.float32)}, f"its {node.op_type}"))
    (*their_labels, theirs), (*our_labels, ours) = results
    is_same = ours.shape == theirs.shape and np.allclose(ours, theirs, _TOLERANCE, _TOLERANCE)
    is_clear = np.count_nonzero(np.isclose(ours, ours.max(axis=1, keepdims=True), _TOLERANCE, _TOLERANCE), axis=1) == 1
    if not is_same or any(
        np.any((label != their_label) & is_clear) for label, their_label in zip(our_labels, their_labels)
    ):
        raise InputError(f"its {node.op_type} as read disagrees with onnxruntime")
