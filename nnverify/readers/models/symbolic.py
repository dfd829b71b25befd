"""Tensors whose entries are affine in the input and in the activations made so far. All model readers build on them."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, add_down, add_up, inflate, require_ieee_mode, stack, up
from nnverify.arrays import Array, Matrix
from nnverify.errors import TooLargeError
from nnverify.memory import require_memory
from nnverify.network.layers import Affine, Layers, curved_names
from nnverify.network.nodes.activation import Activation, Selection
from nnverify.network.nodes.relu import RELU
from nnverify.network.recipes import made_by, recipe_of, with_recipe
from nnverify.readers.models.folding import MAX_WEIGHT, fastest_form, product, thinned
from nnverify.readers.models.lowering import Lowering
from nnverify.readers.models.lowering import Unsupported as Unsupported

MAX_NEURONS = 5_000_000
MAX_TENSOR_ENTRIES = 200_000_000
MAX_SORTED = 16  # a sort takes as many layers as values
FAR_BELOW = 1e6  # a constant this far below others is taken for a mask; that changes no function, only its layers
NEEDS_CONSTANT = "needs a constant where it has an activation"
MASK = -1  # a source with the one value minus infinity, which only a Softmax may read
_COMPARISON_NOTICE = (
    "the model compares values, and bounds take each comparison as exact; a runtime's own error can decide a close one "
    "the other way"
)
MANY_SOURCES, _MANY_LAYERS, _MANY_INPUTS = 128, 256, 1024  # past these, zero weights go; module hashes depend on it
drops_zero_weights = ContextVar("drops_zero_weights", default=True)  # off only to repeat an old file's hash
_BYTES_PER_WEIGHT = 80.0  # while a sparse layer is built


@dataclass(frozen=True)
class Tensor:
    """A symbolic tensor whose entries, in row-major order, are the rows of `affine`.

    Without weights it is a rounded constant.

    It has a `formula` of `spelling.py` if it may be part of an activation that is spelled out.
    """

    shape: tuple[int, ...]
    affine: Affine
    formula: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def indices(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def take(self, indices: Array) -> "Tensor":
        if indices.size == self.size and np.array_equal(indices.ravel(), np.arange(self.size)):
            return Tensor(indices.shape, self.affine)
        require_entries(indices.shape, MAX_NEURONS if self.affine.weights else MAX_TENSOR_ENTRIES)
        affine, rows = self.affine, indices.flatten()
        if len(affine.weights) > MANY_SOURCES and drops_zero_weights.get():
            # One step of a sequence must not carry zeros for all the others.
            sources = np.array(list(affine.weights))[np.unique(affine.sources_by_row[rows].indices)]
            affine = Affine({source: affine.weights[source] for source in sources.tolist()}, affine.bias)
        return Tensor(indices.shape, made_by(affine[rows], "__getitem__", affine, by=rows))

    def mapped(self, matrix: Interval, shape: Sequence[int]) -> "Tensor":
        weights = {source: product(matrix, weight) for source, weight in self.affine.weights.items()}
        folded = Affine(weights, matrix @ self.affine.bias)
        return Tensor(tuple(shape), made_by(folded, "mapped", self.affine, by=matrix))


Value = Any  # a Tensor, or a NumPy array for an exact constant


def require_entries(shape: Sequence[int], limit: int = MAX_NEURONS) -> None:
    if math.prod(map(int, shape)) > limit:
        raise TooLargeError(f"a tensor of shape {[int(n) for n in shape]} is past the limit of {limit:,} entries")


def varies(value: Value) -> bool:
    return isinstance(value, Tensor) and bool(value.affine.weights)


def lift(value: Value) -> Tensor:
    if isinstance(value, Tensor):
        return value
    with np.errstate(invalid="ignore"):
        array = np.asarray(value).astype(float)
    if not np.isfinite(array).all():
        raise Unsupported("has a weight that is NaN or infinite")
    if np.abs(array).max(initial=0) > MAX_WEIGHT:
        raise Unsupported(f"has a weight above the limit of {MAX_WEIGHT:g}")
    return Tensor(array.shape, Affine({}, Interval(array.ravel())))


def with_mask(value: Value) -> Value:
    """Read a constant that may hold minus infinity, as the mask of an attention does. The least float64 counts too."""
    if isinstance(value, Tensor) or not np.any(is_masked := np.asarray(value) < np.float64(-MAX_WEIGHT)):
        return value
    rest = lift(np.where(is_masked, 0, value))
    column = Interval(sparse.csr_array(np.where(is_masked, 1.0, 0.0).reshape(-1, 1)))
    return Tensor(rest.shape, Affine({MASK: column}, rest.affine.bias))


def has_mask(value: Value) -> bool:
    """Return whether some entries are minus infinity. No layer can hold those, so they cannot be a model's scores."""
    return isinstance(value, Tensor) and MASK in value.affine.weights


def masked_last(tensor: Tensor, groups: Array) -> Array:
    """Move to the end of each group the entries whose constants lie far below its largest, as under a mask of -1e9.

    Groups run along the last axis, and -1 is no entry. As the a of a + f(b - a), such an entry would cancel b's digits.
    """
    constants = np.where(groups < 0, -np.inf, tensor.affine.bias.mid[groups])
    is_masked = constants < constants.max(axis=-1, keepdims=True, initial=-np.inf) - FAR_BELOW
    return np.take_along_axis(groups, np.argsort(is_masked, axis=-1, kind="stable"), axis=-1)


def constant(value: Value) -> Interval:
    """Return the enclosure of a value that must not depend on the input, in its own shape."""
    if varies(value):
        raise Unsupported(NEEDS_CONSTANT)
    tensor = lift(value)
    return tensor.affine.bias.rearranged(lambda part: part.reshape(tensor.shape))


def rounded_constant(value: Interval) -> Tensor:
    return Tensor(value.shape, Affine({}, value.rearranged(np.ravel)))


def rearrange(move: Callable[..., Any], *values: Value) -> Any:
    """Apply a NumPy function that only copies entries, by running it on their indices."""
    if not any(isinstance(value, Tensor) for value in values):
        return move(*values)
    tensors = [lift(value) for value in values]
    starts = np.cumsum([0] + [tensor.size for tensor in tensors])
    moved = move(*(tensor.indices() + start for tensor, start in zip(tensors, starts)))
    joined = concatenated(tensors)
    return [joined.take(part) for part in moved] if isinstance(moved, list) else joined.take(np.asarray(moved))


def chosen(condition: Value, first: Value, second: Value) -> Value:
    """Choose entries as numpy.where does, for a fixed condition."""
    if any(isinstance(value, Tensor) for value in (first, second)):
        first, second = with_mask(first), with_mask(second)
    return rearrange(lambda *parts: np.where(condition, *parts), first, second)


def concatenated(tensors: Sequence[Tensor]) -> Tensor:
    """Return all entries in one flat tensor."""
    if len(tensors) == 1:
        return Tensor((tensors[0].size,), tensors[0].affine)
    blocks = defaultdict[int, dict[int, Interval]](dict)
    for place, tensor in enumerate(tensors):
        for source, weight in tensor.affine.weights.items():
            blocks[source][place] = weight
    starts = np.cumsum([0, *(tensor.size for tensor in tensors)]).tolist()
    weights = {source: _with_zero_rows(parts, starts) for source, parts in blocks.items()}
    bias = stack([tensor.affine.bias for tensor in tensors])
    return Tensor(bias.shape, made_by(Affine(weights, bias), "joined", *(tensor.affine for tensor in tensors)))


def _with_zero_rows(blocks: dict[int, Interval], starts: list[int]) -> Interval:
    """Stack blocks by their places among the `starts`, with one block of zeros for each run of missing ones."""
    width, parts, done = next(iter(blocks.values())).shape[1], [], 0
    for place in (*blocks, len(starts) - 1):
        if place > done:
            parts.append(Interval(sparse.csr_array((starts[place] - starts[done], width))))
        if place in blocks:
            parts.append(blocks[place])
        done = place + 1
    return stack(parts)


def broadcast(*values: Value) -> list[Tensor]:
    tensors = [lift(value) for value in values]
    shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    return [tensor.take(np.broadcast_to(tensor.indices(), shape)) for tensor in tensors]


def add(left: Value, right: Value) -> Tensor:
    first, second = broadcast(left, right)
    weights = dict(first.affine.weights)
    for source, weight in second.affine.weights.items():
        weights[source] = weights[source] + weight if source in weights else weight
    folded = Affine(weights, first.affine.bias + second.affine.bias)
    return Tensor(first.shape, made_by(folded, "__add__", first.affine, second.affine))


def negate(value: Value) -> Tensor:
    tensor = lift(value)
    weights = {source: -weight for source, weight in tensor.affine.weights.items()}
    return Tensor(tensor.shape, made_by(Affine(weights, -tensor.affine.bias), "__neg__", tensor.affine))


def subtract(left: Value, right: Value) -> Tensor:
    return add(left, negate(right))


def multiply(left: Value, right: Value) -> Tensor:
    tensor, factor = broadcast(right, left) if varies(right) else broadcast(left, right)
    scale = constant(factor).rearranged(np.ravel)
    if scale.rad is None and np.all(scale.mid == 1):
        return tensor
    folded = tensor.mapped(scale.rearranged(lambda part: sparse.diags_array(part, format="csr")), tensor.shape).affine
    return Tensor(tensor.shape, made_by(folded, "__mul__", tensor.affine, constant=factor.affine))


def reciprocal(value: Value, root: bool = False) -> Tensor:
    """Enclose 1 / value for a constant, or with `root` 1 / sqrt(value)."""
    divisor = constant(value)
    size = divisor.mid if root else np.abs(divisor.mid)
    radius = divisor.radius()
    if not np.all(size > np.maximum(2 * radius, 1 / MAX_WEIGHT)):
        raise Unsupported("divides by zero" + (" or takes the root of a negative variance" if root else ""))
    result = Interval.rounded(1 / (np.sqrt(divisor.mid) if root else divisor.mid), 2)
    near = rounded_constant(Interval(result.mid, inflate(result.radius() + 2 * radius / size * abs(result.mid), 4)))
    return Tensor(near.shape, made_by(near.affine, "reciprocal", constant=lift(value).affine, by=root))


def divide(left: Value, right: Value) -> Tensor:
    return multiply(left, reciprocal(right))


def gathered_sum(tensor: Tensor, columns: Array, factors: Interval) -> Tensor:
    """Sum factors * tensor[columns] over the last axis. A negative column is left out, and none may repeat."""
    shape, terms = columns.shape[:-1], columns.shape[-1]
    valid = columns >= 0
    pointers = np.concatenate([[0], np.cumsum(valid.reshape(math.prod(shape), terms).sum(axis=1))])

    def matrix(part: Array) -> Matrix:
        entries = (np.broadcast_to(part, columns.shape)[valid], columns[valid], pointers)
        return sparse.csr_array(entries, shape=(math.prod(shape), tensor.size), copy=True)  # SciPy sorts in place

    return tensor.mapped(factors.rearranged(matrix), shape)


def require_weights(shape: Sequence[int], terms: int) -> None:
    require_entries(shape)
    require_memory(
        _BYTES_PER_WEIGHT * math.prod(shape) * terms, "the matrix of this layer", "use a smaller model or input"
    )


def thin_matmul(left: Value, right: Value) -> Tensor:
    """Multiply as `matmul` does, but never copy the whole of a matrix that is mostly zero."""
    is_one_row = varies(left) and left.shape[-1:] == (left.size,)
    if is_one_row and isinstance(right, np.ndarray) and right.ndim == 2 and len(right) == left.size:
        matrix = thinned(Interval(right))
        if matrix.is_sparse:
            lift(matrix.mid.data)
            matrix = matrix.T.rearranged(lambda part: sparse.csr_array(part, dtype=float))
            return left.mapped(matrix, (*left.shape[:-1], right.shape[1]))
    return matmul(left, right)


def matmul_terms(left: Tensor, right: Tensor) -> tuple[Array, Array, list[int]]:
    """Return the entries of each side that meet in a sum, along the last axis, and the shape of the result."""
    if not left.ndim or not right.ndim or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
        raise Unsupported(f"cannot multiply shapes {list(left.shape)} and {list(right.shape)}")
    rows = np.atleast_2d(left.indices())[..., :, None, :]
    columns = (right.indices() if right.ndim > 1 else right.indices()[:, None]).swapaxes(-1, -2)[..., None, :, :]
    *shape, height, width, _ = np.broadcast_shapes(rows.shape, columns.shape)
    if left.ndim > 1:
        shape.append(height)
    if right.ndim > 1:
        shape.append(width)
    return rows, columns, shape


def matmul(left: Value, right: Value) -> Tensor:
    """Multiply as numpy.matmul does. At most one side may depend on the input."""
    left, right = lift(left), lift(right)
    rows, columns, shape = matmul_terms(left, right)
    *batch, height, width, terms = np.broadcast_shapes(rows.shape, columns.shape)
    tensor, picks, fixed, places = (right, columns, left, rows) if varies(right) else (left, rows, right, columns)
    factors = constant(fixed).rearranged(lambda part: part.ravel()[places])
    if tensor.size == terms:
        return tensor.mapped(factors.rearranged(lambda part: part.reshape(-1, terms)), shape)
    require_weights(shape, terms)
    result = gathered_sum(tensor, np.broadcast_to(picks, (*batch, height, width, terms)), factors)
    return Tensor(tuple(shape), result.affine)


def grouped(tensor: Tensor, axes: Sequence[int] | None, keep: bool) -> Array:
    """Return the indices that a reduction combines, along a new last axis."""
    axes = range(tensor.ndim) if axes is None else np.lib.array_utils.normalize_axis_tuple(tuple(axes), tensor.ndim)
    shape = [1 if axis in axes else size for axis, size in enumerate(tensor.shape) if keep or axis not in axes]
    moved = np.moveaxis(tensor.indices(), list(axes), range(-len(axes), 0))
    return moved.reshape(*shape, math.prod(tensor.shape[axis] for axis in axes))


def total(value: Value, axes: Sequence[int] | None, keep: bool, mean: bool = False) -> Tensor:
    columns = grouped(lift(value), axes, keep)
    summed = gathered_sum(lift(value), columns, Interval(np.ones(1)))
    return divide(summed, columns.shape[-1]) if mean else summed


def pad(x: Value, widths: Array, mode: str, fill: Value) -> Value:
    """Pad as numpy.pad does. A negative width crops."""
    require_entries(np.maximum(widths, 0).sum(axis=1) + x.shape)
    crop = tuple(slice(max(0, -before), size - max(0, -after)) for size, (before, after) in zip(x.shape, widths))

    def move(part: Array, filler: Array) -> Array:
        options: dict[str, Any] = {"constant_values": filler.item()} if mode == "constant" else {}
        options["mode"] = mode
        return np.pad(part[crop], np.maximum(widths, 0), **options)

    return rearrange(move, x, fill)


def per_channel(value: Value, rank: int) -> Value:
    """Reshape a constant so that it starts at axis 1 of a tensor of this rank."""
    return rearrange(lambda part: part.reshape(part.shape + (1,) * (rank - 1 - part.ndim)), value)


def batch_norm(x: Value, scale: Value, shift: Value, mean: Value, variance: Value, epsilon: float) -> Tensor:
    factor = multiply(scale, reciprocal(add(variance, epsilon), root=True))
    return add(
        multiply(subtract(x, per_channel(mean, x.ndim)), per_channel(factor, x.ndim)), per_channel(shift, x.ndim)
    )


def source_tensor(source: int, shape: tuple[int, ...]) -> Tensor:
    size = math.prod(shape)
    return Tensor(shape, Affine({source: Interval(sparse.eye_array(size, format="csr"))}, Interval(np.zeros(size))))


class Builder(Lowering):
    """Collects the layers of a network: each activation makes one."""

    def __init__(self, input_shape: Sequence[int]) -> None:
        require_ieee_mode()  # or a small weight would be read as zero
        require_entries(input_shape)
        self.layers: list[Affine] = []
        self.notices: list[str] = []
        self.neurons = 0
        self.place = ""  # the label of the operator that is being read
        self.input = self._source(tuple(input_shape))

    def _source(self, shape: tuple[int, ...]) -> Tensor:
        return source_tensor(len(self.layers), shape)

    def relu(self, value: Value) -> Tensor:
        tensor = lift(value)
        if not varies(tensor):
            bias = tensor.affine.bias
            return Tensor(tensor.shape, Affine({}, Interval(np.maximum(bias.mid, 0), bias.rad)))
        return self._activated(tensor, RELU)

    def curved(self, value: Value, curve: Activation) -> Tensor:
        tensor = lift(value)
        if not varies(tensor):
            bias = tensor.affine.bias
            low, high = curve.values(add_down(bias.mid, -bias.radius()), add_up(bias.mid, bias.radius()))
            if not np.isfinite([low, high]).all():
                raise Unsupported("has a constant argument at which it is undefined")
            return Tensor(tensor.shape, Affine({}, Interval(low, up(high - low))))
        return self._activated(tensor, curve)

    def _activated(self, tensor: Tensor, activation: Activation) -> Tensor:
        self._count(tensor.size)
        self.layers.append(replace(self._stored(tensor), activation=activation))
        return self._source(tensor.shape)

    def selected(self, tensor: Tensor, activation: Activation, selection: Selection) -> Tensor:
        self.layers.append(replace(self._stored(tensor), activation=activation, selection=selection))
        return self._source(tensor.shape)

    def _stored(self, tensor: Tensor) -> Affine:
        """Check the folded weights, and keep each in the form that multiplies fastest."""
        if has_mask(tensor):
            raise Unsupported("reads a value that is infinite; only a Softmax may, as its mask")
        weights = {source: self._form(weight) for source, weight in sorted(tensor.affine.weights.items())}
        if (
            len(self.layers) > _MANY_LAYERS
            and self.input.size > _MANY_INPUTS
            and 0 in weights
            and drops_zero_weights.get()
        ):
            # Each step of a long sequence reads only a few of the inputs.
            weights[0] = weights[0] if weights[0].is_sparse or not weights[0].is_matrix else thinned(weights[0])
        for part in (part for whole in (*weights.values(), tensor.affine.bias) for part in whole.parts()):
            if 0 not in part.shape and not abs(part.mid).max() <= MAX_WEIGHT:
                raise Unsupported(f"has weights that multiply to more than the limit of {MAX_WEIGHT:g}")
        return with_recipe(Affine(weights, tensor.affine.bias), recipe_of(tensor.affine))

    def _form(self, weight: Interval) -> Interval:
        return fastest_form(weight)

    def _count(self, neurons: int) -> None:
        self.neurons += neurons
        if self.neurons > MAX_NEURONS:
            raise TooLargeError(f"the model is past the limit of {MAX_NEURONS:,} neurons")

    def notify(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)

    def divide(self, value: Value, divisor: Value) -> Tensor:
        return lift(value) if np.all(divisor == 1) else divide(value, divisor)

    def add(self, left: Value, right: Value) -> Tensor:
        return add(left, right)

    def negate(self, value: Value) -> Value:
        return -value if _is_float(value) else negate(value)  # an exact constant may be infinite

    def multiply(self, value: Value, factor: Value) -> Tensor:
        return multiply(value, factor)

    def part(self, value: Tensor, span: slice | int) -> Tensor:
        return value.take(value.indices()[..., span])

    def joined(self, left: Tensor, right: Tensor) -> Tensor:
        return rearrange(lambda *parts: np.concatenate(parts, -1), left, right)

    def maximum(self, left: Value, right: Value) -> Tensor:
        base, other = (left, right) if varies(right) else (right, left)
        if isinstance(base, np.ndarray) and np.all(base == -np.inf):
            return broadcast(other, np.zeros(base.shape))[0]
        return super().maximum(base, other)

    def pooled(self, value: Value, columns: Array) -> Tensor:
        """Return the maxima of the entries that `columns` lists along its last axis."""
        return self.largest(lift(value).take(masked_last(lift(value), columns)))

    def largest_along(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Tensor:
        tensor = lift(value)
        return self.pooled(tensor, grouped(tensor, axes, keep))

    def first_along(self, value: Value, axis: int, count: int, falling: bool, is_ordered: bool) -> Value:
        """Return the first `count` entries along an axis, in sorted order."""
        if not is_ordered:
            raise Unsupported("leaves the order of its values open")
        return rearrange(lambda part: part.take(range(count), axis), self.sorted_along(value, axis, falling=falling))

    def sorted_along(self, value: Value, axis: int, falling: bool) -> Tensor:
        if value.shape[axis] > MAX_SORTED:
            raise Unsupported(f"sorts {value.shape[axis]} values, and the limit is {MAX_SORTED}")
        result = self.rising(rearrange(lambda part: np.moveaxis(part, axis, -1), lift(value)))
        return rearrange(lambda part: np.moveaxis(part[..., ::-1] if falling else part, -1, axis), result)

    def finish(self, output: Value) -> tuple[Affine, ...]:
        if not lift(output).size:
            raise Unsupported("its output is empty")
        layers = (*self.layers, self._stored(lift(output)))
        layers = without_unread(layers) if curved_names(layers) else layers
        if any(layer.activation.name == "Step" for layer in layers):
            self.notify(_COMPARISON_NOTICE)
        return layers


def read_sources(layers: Layers) -> set[int]:
    """Return the sources on which the last layer depends, with the input and that layer's own."""
    read = {0, len(layers)}
    for k in reversed(range(len(layers))):
        if k + 1 in read:
            read |= layers[k].reads
    return read


def without_unread(layers: Layers) -> tuple[Affine, ...]:
    """Drop the layers that the output does not depend on.

    The gate of a spelled activation has got such layers, before the product with it was seen.
    """
    numbers = {source: number for number, source in enumerate(sorted(read_sources(layers)))}
    return tuple(layer.renumbered(numbers) for k, layer in enumerate(layers) if k + 1 in numbers)


def _is_float(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"
