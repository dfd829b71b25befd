"""A tabular pipeline, rewritten so that it takes one real input for each number and one for each category."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from nnverify.errors import InputError
from nnverify.network.features import Feature, feature_notices
from nnverify.readers.models.agreement import run_in_onnxruntime
from nnverify.readers.models.from_onnx.onnx_linear import (
    NodeWriter,
    attributes_of,
    with_all_scores,
    without_linear_models,
)
from nnverify.readers.models.from_onnx.onnx_operators import FLOAT_TYPES

_INTEGERS = (TensorProto.INT32, TensorProto.INT64)
_ENTRYWISE = ("Identity", "Cast", "Imputer", "LabelEncoder")
_MOVING = ("Concat", "Gather", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "ArrayFeatureExtractor")
_ALL_SCORES = "the outputs are the scores that the label is chosen from, one for each class"
_MULTI_LABEL = "the model decides each label by itself; the outputs are the probabilities that the labels are on"


@dataclass(frozen=True)
class Tabular:
    """A rewritten pipeline, with its features. Without `features`, the model has kept its inputs."""

    model: onnx.ModelProto
    features: tuple[Feature, ...] = ()
    notices: tuple[str, ...] = ()
    is_multi_label: bool = False


@dataclass(frozen=True)
class _Input:
    name: str
    kind: int
    columns: range  # among those of all inputs


@dataclass(frozen=True)
class _Encoder:
    node: onnx.NodeProto
    column: int
    rank: int  # of its input
    categories: tuple[Any, ...]
    ordinals: tuple[float, ...] = ()  # the code of each category, unless it is one-hot


def tabular(model: onnx.ModelProto) -> Tabular:
    """Rewrite the pipeline in operators that the reader has."""
    scored = with_all_scores(model)
    notices, model = [] if scored is model else [_ALL_SCORES], without_linear_models(scored)
    if probabilities := _label_probabilities(model):
        model = _with_graph(model, list(model.graph.node), list(model.graph.input), [probabilities])
        notices.append(_MULTI_LABEL)
    table = _with_columns(model)
    return replace(table, notices=(*notices, *table.notices), is_multi_label=bool(probabilities))


def _label_probabilities(model: onnx.ModelProto) -> str:
    """Return the result of the Sigmoid that a multi-label perceptron of skl2onnx rounds to get its labels, or ""."""
    sigmoids = {node.output[0] for node in model.graph.node if node.op_type == "Sigmoid"}
    for node in model.graph.node if model.producer_name == "skl2onnx" else ():
        if node.op_type == "Binarizer" and node.input[0] in sigmoids and attributes_of(node) == {"threshold": 0.5}:
            return node.input[0]
    return ""


def _with_columns(model: onnx.ModelProto) -> Tabular:
    graph = model.graph
    stored = {tensor.name for tensor in graph.initializer}
    values = [value for value in graph.input if value.name not in stored]
    kinds = {node.op_type for node in graph.node if node.domain == "ai.onnx.ml"}
    has_others = any(value.type.tensor_type.elem_type in (*_INTEGERS, TensorProto.STRING) for value in values)
    if not (kinds & {"OneHotEncoder", "LabelEncoder", "Imputer"} or has_others):
        return Tabular(model)
    inputs = _inputs(values)
    encoders = _encoders(model, inputs)
    categories = {encoder.column: encoder.categories for encoder in encoders}
    if any(encoder.categories != categories[encoder.column] for encoder in encoders):
        raise InputError("it encodes one column with two lists of categories")
    features = tuple(
        Feature(
            port.name if len(port.columns) == 1 else f"{port.name}{k}",
            categories.get(column, ()),
            port.kind in _INTEGERS,
        )
        for port in inputs
        for k, column in enumerate(port.columns)
    )
    _require_same_codes(model, inputs, features, encoders)
    rewritten = _rewritten(model, inputs, features, encoders)
    read = {name for node in rewritten.graph.node for name in node.input}
    features = tuple(replace(feature, is_dropped=read.isdisjoint(feature.columns)) for feature in features)
    return Tabular(rewritten, features, tuple(feature_notices(features, "Imputer" in kinds)))


def _inputs(values: list[onnx.ValueInfoProto]) -> list[_Input]:
    inputs, start = [], 0
    for value in values:
        sizes = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
        if len(sizes) != 2 or sizes[1] < 1:
            raise InputError(f"its input {value.name!r} is no table; export it with the shape [None, columns]")
        inputs.append(_Input(value.name, value.type.tensor_type.elem_type, range(start, start := start + sizes[1])))
    return inputs


def _encoders(model: onnx.ModelProto, inputs: list[_Input]) -> list[_Encoder]:
    """Find the encoders, and the column that each reads.

    The graph is run on the numbers of the columns, as far as it only moves entries or changes each by itself.
    """
    from onnx.reference import ReferenceEvaluator

    origins = {port.name: np.array([port.columns]) for port in inputs}
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    opsets, found = {entry.domain: entry.version for entry in model.opset_import}, []
    for node in model.graph.node:
        read = [origins[name] for name in node.input if name in origins]
        data = node.input if node.op_type == "Concat" else node.input[:1]
        categories, ordinals = _listed(node, "cats_") or _listed(node, "keys_"), _listed(node, "values_")
        # A LabelEncoder with one key only marks the missing value for an imputer.
        is_ordinal = node.op_type == "LabelEncoder" and len(categories) == len(ordinals) > 1
        if node.op_type == "OneHotEncoder" or (read and is_ordinal and not isinstance(ordinals[0], str)):
            if not read or read[0].size != 1:
                raise InputError(
                    f"its {node.op_type} of {node.input[0]!r} does not read one column of the input as it is"
                )
            found.append(_Encoder(node, read[0].item(), read[0].ndim, categories, ordinals))
        elif read and (node.op_type in _ENTRYWISE or (node.op_type == "Where" and np.array_equal(read[0], read[-1]))):
            if node.op_type != "Where" or (len(read) == 2 and node.input[0] in origins):
                origins[node.output[0]] = read[0]
        elif node.op_type in _MOVING and set(data) <= origins.keys() and set(node.input) <= {*data, *constants}:
            given = {name: origins[name] if name in data else constants[name] for name in node.input}
            origins[node.output[0]] = ReferenceEvaluator(node, opsets=opsets).run(None, given)[0]
    return found


def _listed(node: onnx.NodeProto, prefix: str) -> tuple[Any, ...]:
    """Return the texts or numbers of an encoder's attribute, whose name ends in their type."""
    lists = ([*entry.strings, *entry.ints, *entry.floats] for entry in node.attribute if entry.name.startswith(prefix))
    return tuple(value.decode(errors="replace") if isinstance(value, bytes) else value for value in next(lists, ()))


def _require_same_codes(
    model: onnx.ModelProto, inputs: list[_Input], features: tuple[Feature, ...], encoders: list[_Encoder]
) -> None:
    """Require that, in onnxruntime, each category reaches its encoder unchanged."""
    if not encoders:
        return
    count = max(len(encoder.categories) for encoder in encoders)
    part = _with_graph(
        model, list(model.graph.node), list(model.graph.input), [encoder.node.output[0] for encoder in encoders]
    )
    feeds = {}
    for port in inputs:
        columns = [np.resize(np.array(features[k].categories or (0,), object), count) for k in port.columns]
        kind = str if port.kind == TensorProto.STRING else helper.tensor_dtype_to_np_dtype(port.kind)
        feeds[port.name] = np.column_stack(columns).astype(kind)
    codes = run_in_onnxruntime(part, feeds, "its encoders")
    for encoder, found in zip(encoders, codes):
        size = len(encoder.categories)
        expected = np.array(encoder.ordinals)[:, None] if encoder.ordinals else np.eye(size, dtype=bool)
        if not np.array_equal(found.reshape(count, -1), expected[np.arange(count) % size]):
            raise InputError(f"it changes the categories of {features[encoder.column].name!r} before it encodes them")


def _rewritten(
    model: onnx.ModelProto, inputs: list[_Input], features: tuple[Feature, ...], encoders: list[_Encoder]
) -> onnx.ModelProto:
    kind = next((port.kind for port in inputs if port.kind in FLOAT_TYPES), TensorProto.FLOAT)
    names = [name for feature in features for name in feature.columns]
    made = {name for node in model.graph.node for name in node.output} | {
        port.name for port in inputs if len(port.columns) > 1
    }
    for name in (name for name, count in Counter(names).items() if count > 1 or name in made):
        raise InputError(f"two of its columns or tensors would be called {name!r}; rename one")
    nodes = NodeWriter("nnverify")

    def number(feature: Feature, values: tuple[Any, ...]) -> str:
        if not feature.categories:
            return feature.name
        weights = nodes.constant(np.array(values, FLOAT_TYPES[kind])[:, None])
        return nodes.add("MatMul", [nodes.add("Concat", list(feature.columns), axis=1), weights])

    for port in (port for port in inputs if port.kind != TensorProto.STRING and port.name not in names):
        nodes.add("Concat", [number(features[k], features[k].categories) for k in port.columns], port.name, axis=1)
    by_output = {encoder.node.output[0]: encoder for encoder in encoders}
    for node in model.graph.node:
        if encoder := by_output.get(node.output[0]):
            feature, shape = features[encoder.column], [-1, *[1] * (encoder.rank - 1)]
            if encoder.ordinals:
                codes = number(feature, encoder.ordinals)
            else:
                codes, shape = nodes.add("Concat", list(feature.columns), axis=1), [*shape, len(feature.columns)]
            codes = nodes.add("Reshape", [codes, nodes.constant(np.array(shape, np.int64))])
            nodes.add("Cast", [codes], node.output[0], to=TensorProto.FLOAT)
        elif node.op_type == "Imputer" and _replaces_only_nan(node):
            nodes.add("Identity", list(node.input), node.output[0])
        else:
            nodes.append(node)
    new = [helper.make_tensor_value_info(name, kind, [None, 1]) for name in names]
    rewritten = _with_graph(model, nodes, new, [])
    read = {name for node in rewritten.graph.node for name in node.input}
    for port in (port for port in inputs if port.kind == TensorProto.STRING and port.name in read):
        raise InputError(f"its input {port.name!r} is a text that goes elsewhere than into an encoder")
    return rewritten


def _replaces_only_nan(imputer: onnx.NodeProto) -> bool:
    return any(entry.name == "replaced_value_float" and np.isnan(entry.f) for entry in imputer.attribute)


def _with_graph(
    model: onnx.ModelProto, nodes: list[onnx.NodeProto], inputs: list[onnx.ValueInfoProto], outputs: list[str]
) -> onnx.ModelProto:
    """Return the model with only the nodes that these outputs need; by default the model's own outputs."""
    ends = [onnx.ValueInfoProto(name=name) for name in outputs] or list(model.graph.output)
    needed, kept = {end.name for end in ends}, []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            kept.append(node)
    weights = [tensor for tensor in model.graph.initializer if tensor.name in needed]
    graph = helper.make_graph(kept[::-1], model.graph.name, inputs, ends, weights)
    return helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
