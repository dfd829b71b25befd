"""Read an ONNX file, and check the result against onnxruntime."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import external_data_helper, helper, numpy_helper

from nnverify.arrays import Array
from nnverify.errors import InputError, TooLargeError, flag
from nnverify.memory import megabytes
from nnverify.network.features import Feature
from nnverify.network.final import Final
from nnverify.network.graph import Network, Port
from nnverify.network.layers import Affine, curved_names
from nnverify.readers.files import MAX_BYTES
from nnverify.readers.models.agreement import Reference, compared, quiet_session_options
from nnverify.readers.models.classes import REGRESSOR, MultiLabel
from nnverify.readers.models.from_onnx import onnx_graph
from nnverify.readers.models.from_onnx.onnx_columns import tabular
from nnverify.readers.models.from_onnx.onnx_operators import FLOAT_TYPES
from nnverify.readers.models.pooling import PoolingBuilder
from nnverify.readers.models.symbolic import Builder

_TESTED_ROWS = 4
_SESSION_TOLERANCE = 1e-5  # of the largest output


@dataclass(frozen=True)
class _Feed(Port):
    """An input of the graph, with its full shape."""

    dtype: Any
    has_open_batch: bool


class _Runtime:
    """Runs flat rows through onnxruntime, or ONNX's reference evaluator where that cannot load the model."""

    def __init__(
        self, content: bytes, present: set[str], outputs: list[str], feeds: list[_Feed], optimises: bool = False
    ) -> None:
        import onnxruntime

        self.outputs = list(dict.fromkeys(outputs))
        self.feeds = feeds
        self.ends = np.cumsum([math.prod(feed.shape) for feed in feeds])
        added = [onnx.ValueInfoProto(name=name) for name in self.outputs if name not in present]
        content += onnx.ModelProto(graph=onnx.GraphProto(output=added)).SerializeToString() if added else b""  # merged
        options = quiet_session_options()
        if not optimises:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self.name = "onnxruntime"
        try:
            self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
            self._run(self.outputs, np.zeros(self.ends[-1]))
        except Exception as first:  # neither library has a base class for its errors
            from onnx.reference import ReferenceEvaluator

            self.name = "ONNX's reference evaluator"
            try:
                self.session = ReferenceEvaluator(onnx.load_from_string(content))
                self._run(self.outputs, np.zeros(self.ends[-1]))
            except Exception:
                raise InputError(f"onnxruntime cannot run it, so the reading cannot be checked: {first}") from None

    def _run(self, names: list[str], batch: Array) -> list[Array]:
        parts = zip(self.feeds, np.split(batch.ravel(), self.ends))
        return list(
            self.session.run(names, {feed.name: part.reshape(feed.shape).astype(feed.dtype) for feed, part in parts})
        )

    def __call__(self, names: list[str], points: Array) -> Array:
        batch = int(self.ends[-1]) // points.shape[1]
        results = []
        for start in range(0, len(points), batch):
            outputs = self._run(names, points[np.arange(start, start + batch) % len(points)])
            if any(output.size % batch for output in outputs):
                raise InputError("its outputs do not have one row per input")
            results.append(np.hstack([output.reshape(batch, -1) for output in outputs]))
        return np.concatenate(results)[: len(points)].astype(float)


def read_onnx(content: bytes, path: Path, input_shape: Sequence[int] | None) -> Network:
    model = onnx.ModelProto()
    try:
        model.ParseFromString(content)
    except DecodeError:
        raise InputError("this is not an ONNX model, or the file is cut short") from None
    if not model.HasField("graph") or not model.opset_import:
        raise InputError("this is not an ONNX model, or the file is cut short")
    digest = hashlib.sha256(content)
    is_changed = _load_external_weights(model, path.parent, digest)
    if model.functions:
        from onnx.inliner import inline_local_functions

        model = inline_local_functions(model)
        is_changed = True
    if model.producer_name != "skl2onnx" and not any(node.domain == "ai.onnx.ml" for node in model.graph.node):
        return _read_graph(model, model.SerializeToString() if is_changed else content, path, digest, input_shape)
    table = tabular(model)
    shape = None if table.features else input_shape
    network = _read_graph(table.model, table.model.SerializeToString(), path, digest, shape)
    network = replace(network, features=table.features or network.features, notices=(*network.notices, *table.notices))
    if table.is_multi_label and network.final:
        return replace(network, final=MultiLabel(network.final.outputs, network.final.original))
    says_what_it_is = model.producer_name == "skl2onnx" or any(n.op_type == "LinearRegressor" for n in model.graph.node)
    is_regressor = says_what_it_is and not (network.classes or network.final or network.not_a_classifier)
    return replace(network, not_a_classifier=REGRESSOR) if is_regressor else network


def _read_graph(
    model: onnx.ModelProto, content: bytes, path: Path, digest: Any, input_shape: Sequence[int] | None
) -> Network:
    feeds = _feeds(model.graph, input_shape)
    read = partial(_network, model, content, path, digest.hexdigest(), feeds)
    shape = feeds[0].shape
    if input_shape is not None:  # the file's hash does not say which shape it was given
        read = partial(read, has_given_shape=True)
    if len(feeds) == 1 and len(shape) > 1 and shape[0] > 1:
        try:
            if _rows_stay_apart(model, feeds[0].name, shape):
                return replace(read(batch=shape[0]), with_whole_batch=partial(read, batch=1))
        except InputError:
            pass  # the first axis is not a batch
    if not (len(feeds) == 1 and feeds[0].has_open_batch):
        return read(batch=1)

    def with_rows(rows: int) -> Network:
        whole = [replace(feeds[0], shape=(rows, *shape[1:]))]
        return _network(model, content, path, digest.hexdigest(), whole, batch=1)

    return replace(read(batch=1), _with_rows=with_rows)


def _rows_stay_apart(model: onnx.ModelProto, name: str, shape: tuple[int, ...]) -> bool:
    """Return whether, on a few rows, no path of weights leads from one row of the input to another of the output."""
    rows = min(shape[0], _TESTED_ROWS)
    trace = onnx_graph.trace(model, [Port(name, (rows, *shape[1:]))], (shape[0], rows), Builder)
    endings = trace.endings
    row_of = np.concatenate([np.arange(part.size) * rows // max(1, part.size) for part in endings.scores.values()])
    if any(row_of[group[0]] != row_of[group[-1]] for group in {output.group for output in endings.outputs} if group):
        return False
    for output in endings.scores.values():
        reached = [np.eye(rows).repeat(math.prod(shape[1:]), axis=0)]
        for layer in trace.builder.finish(output):
            reached.append(
                np.sign(sum((size.mid @ reached[s] for s, size in layer.sizes.items()), np.zeros((layer.size, rows))))
            )
        if output.size % rows or np.any(reached[-1] > np.eye(rows).repeat(output.size // rows, axis=0)):
            return False
    return True


def _network(
    model: onnx.ModelProto,
    content: bytes,
    path: Path,
    sha256: str,
    feeds: list[_Feed],
    batch: int,
    has_given_shape: bool = False,
) -> Network:
    ports = [Port(feed.name, (1, *feed.shape[1:]) if batch > 1 else feed.shape) for feed in feeds]
    single = ports[0].shape if len(ports) == 1 else (sum(math.prod(port.shape) for port in ports),)
    dtype = min((feed.dtype for feed in feeds), key=lambda kind: np.dtype(kind).itemsize)
    trace = onnx_graph.trace(model, ports, (batch, 1), PoolingBuilder)
    assert isinstance(trace.builder, PoolingBuilder)
    endings = trace.endings
    layers = trace.builder.finish(scores := trace.scores)
    present = {output.name for output in model.graph.output}
    runtime = _Runtime(content, present, [*endings.scores, *endings.finals], feeds)
    # A default session fuses quantised operators into others, which round differently. Witnesses must hold there.
    is_quantised = any(node.op_type == "DequantizeLinear" for node in model.graph.node)
    usual = _Runtime(content, present, runtime.outputs, feeds, optimises=True) if is_quantised else runtime
    has_final = any(output.operator for output in endings.outputs)
    final = Final(endings.outputs, partial(usual, list(endings.finals))) if has_final else None
    notices = [*trace.builder.notices, *([final.notice] if final else [])]
    if endings.labels:
        notices.append(
            "the label that ArgMax gives is no output of its own; the outputs are those that it chooses from"
        )
    if len(ports) > 1:
        names = ", ".join(port.name for port in ports)
        notices.append(f"the inputs {names} are numbered as one vector, in this order")
    if len(endings.finals) > 1:
        notices.append(f"the outputs {', '.join(endings.finals)} are numbered as one vector, in this order")
    if batch > 1:
        notices.append(f"the first input axis is read as a batch of {batch}: results are about one row")
    if is_quantised:
        notices += _default_session_notices(runtime, usual, list(endings.scores), math.prod(single))
    network = Network(
        layers,
        input_shape=single[1:] if len(single) > 1 and single[0] == 1 else single,
        name=path.name,
        notices=tuple(notices),
        sha256=sha256,
        original=partial(usual, list(endings.scores)),
        input_type=dtype,
        final=final,
        classes=endings.classes,
        not_a_classifier=endings.not_a_classifier,
        input_ports=tuple(ports),
        features=tuple(Feature(port.name) for port in ports) if 1 < len(ports) == math.prod(single) else (),
        output_ports=tuple(Port(name, tensor.shape) for name, tensor in endings.finals.items()),
        _has_given_shape=has_given_shape,
        _literal=trace.builder.literal_form(scores, partial(_literal_layers, model, ports, batch)),
    )
    # Runtimes have some smooth operators, or their constants, only in single precision.
    precision = min(_precision(model, dtype), 4 if curved_names(layers) else 8)
    if precision == 2 and not curved_names(layers):  # the constants of a spelled activation are rounded to half
        wide = [replace(feed, dtype=np.promote_types(feed.dtype, np.float32)) for feed in feeds]
        runtime, precision = _Runtime(_in_single_precision(model), present, list(endings.scores), wide), 4
    return compared(network, Reference(runtime.name, partial(runtime, list(endings.scores)), precision))


def _default_session_notices(plain: _Runtime, usual: _Runtime, names: list[str], inputs: int) -> list[str]:
    """Say how far onnxruntime's default session is from the file's own function, if that is more than rounding."""
    random = np.random.default_rng(0)
    points = np.concatenate([random.standard_normal((_TESTED_ROWS, inputs)), random.random((_TESTED_ROWS, inputs))])
    stated = np.nan_to_num(plain(names, points))
    gap = np.abs(np.nan_to_num(usual(names, points)) - stated).max()
    if gap <= _SESSION_TOLERANCE * np.abs(stated).max():
        return []
    return [
        "onnxruntime's default session fuses this model's quantised operators, and its outputs then differ by "
        f"{gap:.2g} on test inputs; bounds hold only with graph_optimization_level = ORT_DISABLE_ALL"
    ]


def _in_single_precision(model: onnx.ModelProto) -> bytes:
    """Return the serialised model, with every value of half precision widened to single."""
    half, single = onnx.TensorProto.FLOAT16, onnx.TensorProto.FLOAT
    wide = onnx.ModelProto()
    wide.CopyFrom(model)
    graph = wide.graph
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    for tensor in (*graph.initializer, *(attribute.t for attribute in attributes)):
        if tensor.data_type == half:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for value in (*graph.input, *graph.output, *graph.value_info):
        if value.type.tensor_type.elem_type == half:
            value.type.tensor_type.elem_type = single
    for attribute in attributes:
        if attribute.name == "to" and attribute.i == half:
            attribute.i = single
    return wide.SerializeToString()


def _literal_layers(model: onnx.ModelProto, ports: list[Port], batch: int) -> tuple[Affine, ...]:
    trace = onnx_graph.trace(model, ports, (batch, 1), Builder)
    return trace.builder.finish(trace.scores)


def _precision(model: onnx.ModelProto, dtype: Any) -> int:
    casts = [a.i for node in model.graph.node if node.op_type == "Cast" for a in node.attribute if a.name == "to"]
    casts += [onnx.TensorProto.FLOAT for node in model.graph.node if node.op_type == "Scaler"]
    return min(np.dtype(t).itemsize for t in [dtype, *(FLOAT_TYPES[c] for c in casts if c in FLOAT_TYPES)])


def _feeds(graph: onnx.GraphProto, given: Sequence[int] | None) -> list[_Feed]:
    stored = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in stored]
    if not inputs:
        raise InputError("it has no input")
    if len(inputs) > 1 and given is not None:
        raise InputError(
            f"it has {len(inputs)} inputs, so one input shape cannot be given; export it with fixed shapes"
        )
    return [_feed(value, given) for value in inputs]


def _feed(value: onnx.ValueInfoProto, given: Sequence[int] | None) -> _Feed:
    """Describe one input of the graph. An open batch size becomes 1."""
    name, tensor = value.name, value.type.tensor_type
    if tensor.elem_type not in FLOAT_TYPES:
        is_known = tensor.elem_type in helper.get_all_tensor_dtypes()
        kind = helper.tensor_dtype_to_string(tensor.elem_type) if is_known else "an unknown type"
        raise InputError(f"its input {name!r} is {kind}; export a model that takes float16, float32 or float64")
    sizes = [max(dim.dim_value, 0) for dim in tensor.shape.dim]
    if given is not None:
        known = sizes or [0] * (len(given) + 1)
        full = [*known[: len(known) - len(given)], *given]
        if len(full) != len(known) or any(size not in (0, other) for size, other in zip(known, full)):
            raise InputError(f"the input shape {list(given)} does not fit its input, {[s or '?' for s in sizes]}")
        sizes = full
    elif not tensor.HasField("shape"):
        sizes = [0, 0]
    unknown = [axis for axis, size in enumerate(sizes) if size == 0]
    if unknown not in ([], [0]) and not (unknown == [1] and len(sizes) == 2):
        raise InputError(
            f"its input {name!r} has the open shape {[size or '?' for size in sizes]}; "
            f"give the shape of one input with {flag('input_shape')}"
        )
    return _Feed(name, tuple(size or 1 for size in sizes), FLOAT_TYPES[tensor.elem_type], 0 in unknown)


def _load_external_weights(model: onnx.ModelProto, folder: Path, digest: Any) -> bool:
    """Load the weights that lie in other files into the model and the digest. Return whether there were any."""
    tensors = [*model.graph.initializer, *(a.t for node in model.graph.node for a in node.attribute)]
    external = list(filter(external_data_helper.uses_external_data, tensors))
    room = MAX_BYTES
    for tensor in external:
        fields = {entry.key: entry.value for entry in tensor.external_data}
        location = fields.get("location", "")
        try:
            file = (folder / location).resolve()
            if not file.is_relative_to(folder.resolve()):
                raise InputError(f"its weight file {location!r} is outside the model's folder; move it there")
            if not file.is_file():
                raise InputError(f"its weight file {location!r} is missing; it belongs beside the model")
            offset = int(fields.get("offset", 0))
            length = int(fields.get("length", file.stat().st_size - offset))
            if not 0 <= offset <= offset + length <= file.stat().st_size:
                raise InputError(f"its weight file {location!r} is cut short")
            if (room := room - length) < 0:
                raise TooLargeError(f"its weights are past the limit of {megabytes(MAX_BYTES)}")
            with file.open("rb") as stream:
                stream.seek(offset)
                tensor.raw_data = stream.read(length)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"its weight file {location!r} cannot be read: {error}") from None
        digest.update(tensor.raw_data)
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]
    return bool(external)
