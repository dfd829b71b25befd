"""Weights that stay unfolded, because their matrix would be far larger than their parts.

Each is applied part by part. That rounds more often than one product does, so the difference is in its `radii`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Application, Interval, gamma, inflate, sum_up
from nnverify.arrays import Array, Matrix, dense, distinct, positive
from nnverify.network.weights.convolution import Convolution
from nnverify.network.weights.patches import Patch, summed

_LEAST_SCALE = 1e-6  # of the largest, between two parts of a weight
_FEW_ENTRIES = 2**22  # rows with no more go through the parts as a dense array, which needs no matrix of a convolution


class Transposed(Interval):
    """The adjoint of a convolution."""

    is_matrix = False

    def __init__(self, convolution: Convolution) -> None:
        self.convolution = convolution

    @cached_property
    def mid(self) -> Matrix:
        return sparse.csr_array(self.convolution.geometry.matrix(self.convolution.kernel.mid).T)

    @cached_property
    def rad(self) -> Matrix | None:
        radii = self.radii()
        return None if radii is None else radii.mid

    @property
    def shape(self) -> tuple[int, ...]:
        return self.convolution.shape[::-1]

    @property
    def entries(self) -> int:
        return self.convolution.entries

    @property
    def is_sparse(self) -> bool:
        return True

    def parts(self) -> list[Interval]:
        return self.convolution.parts()

    def with_parts(self, change: Callable[[Any], Any]) -> Any:
        return Transposed(change(self.convolution))

    def applications(self, rows: Array, columns: Array, between: Callable[[int], Array]) -> Iterator[Application]:
        yield Application(self.convolution, columns, rows, is_adjoint=True)

    def scaled_norm(self, left: Array, right: Array, of_part: Callable[[Any, Array, Array], float]) -> float:
        return of_part(self.convolution, right, left)

    def _contents(self) -> Sequence[str | Array]:
        return list(self.convolution.pieces())

    def entrywise(self, change: Callable[[Interval], Matrix]) -> Interval:
        return Transposed(self.convolution.entrywise(change))

    def radii(self) -> Interval | None:
        radii = self.convolution.radii()
        return None if radii is None else Transposed(radii)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.convolution.geometry.space

    def __neg__(self) -> Interval:
        return Transposed(-self.convolution)

    def forward(self, points: Array) -> Array:
        return self.convolution.backward(points)

    def backward(self, rows: Matrix) -> Matrix:
        return rows @ self.mid if sparse.issparse(rows) else self.convolution.forward(rows)

    def __matmul__(self, other: Interval) -> Interval:
        if len(other.shape) > 1:
            return super().__matmul__(other)
        return self.image_of(other, self.shape[1], lambda: Transposed(self.convolution).mid)


class Deferred(Interval):
    """A weight that is kept as a `first` and a `second` part, and not folded into a matrix."""

    is_matrix = is_folded = False

    def __init__(self, first: Interval, second: Interval) -> None:
        self.first = first
        self.second = second

    @cached_property
    def mid(self) -> Matrix:
        return self._sparse_or_dense(self._matrix())

    @cached_property
    def rad(self) -> Matrix:
        return self._sparse_or_dense(self.radii().mid * (1 + gamma(max(self.shape))))

    def _matrix(self) -> Matrix:
        raise NotImplementedError

    def _sparse_or_dense(self, matrix: Matrix) -> Matrix:
        return sparse.csr_array(matrix) if self.is_sparse else dense(matrix)

    def radii(self) -> Interval:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape[0], self.second.shape[1]

    @property
    def entries(self) -> int:
        return self.first.entries + self.second.entries

    @property
    def is_sparse(self) -> bool:
        return self.first.is_sparse and self.second.is_sparse

    def parts(self) -> list[Interval]:
        return self.first.parts() + self.second.parts()

    @property
    def gain(self) -> float:
        """An upper bound on how much the parts enlarge any value, such as an underflow between them."""
        return float(np.prod([max(1.0, abs(part.mid).sum()) for part in self.parts()]))

    def with_parts(self, change: Callable[[Any], Any]) -> Any:
        return type(self)(self.first.with_parts(change), self.second.with_parts(change))

    def _contents(self) -> Sequence[str | Array]:
        return [*self.first.pieces(), *self.second.pieces()]

    @property
    def channels(self) -> tuple[int, int] | None:
        return self.first.channels or self.second.channels

    def __getitem__(self, rows: Any) -> Interval:
        if not (isinstance(rows, np.ndarray) and rows.ndim == 1):
            return super().__getitem__(rows)
        return Product(Interval(sparse.eye_array(self.shape[0], format="csr")[rows]), self)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.first.grid or self.second.grid

    def rows(self, rows: Array, live: Array | None) -> tuple[Array, Array]:
        rising = distinct(rows)
        return self.pulled(rising, np.where(rows[:, None] == rising, 1.0, 0.0), live)

    def __rmatmul__(self, other: Interval) -> Interval:
        return Product(other, self)

    def __add__(self, other: Interval) -> Interval:
        return Sum(self, other)

    def __radd__(self, other: Interval) -> Interval:
        return Sum(other, self)


class Product(Deferred):
    """`first @ second`. The first is not deferred itself."""

    def _matrix(self) -> Matrix:
        is_few = self.shape[0] * max(self.second.shape) <= _FEW_ENTRIES
        return self.second.backward(dense(self.first.mid) if is_few else self.first.mid)

    def folded(self) -> Interval:
        return self.first @ self.second.folded()

    def sizes(self) -> Interval:
        return Product(_scaled(self.first.sizes(), 1 + self._slip), self.second.sizes())

    def radii(self) -> Interval:
        slip = self._slip
        error = self.first.entrywise(lambda part: (slip * part.largest() + part.radius()) * (1 + slip))
        rounding = Product(error, self.second.sizes())
        inherited = self.second.radii()
        if inherited is None:
            return rounding
        return _scaled(Sum(rounding, Product(self.first.sizes(), inherited)), 1 + slip)

    @property
    def _slip(self) -> float:
        """The relative error of a sum over the inner axis."""
        return gamma(self.first.shape[1])

    @cached_property
    def periods(self) -> tuple[int, ...]:
        """The shape of each output channel, if this is a convolution of an image that wraps around. Else nothing."""
        first, second = self.first, self.second
        if not (isinstance(first, Convolution) and second.is_matrix and second.is_sparse and second.rad is None):
            return ()
        geometry, window, picks = first.geometry, first.geometry.window, second.compressed
        space = np.multiply(geometry.counts, window.strides)
        is_gather = np.all(np.diff(picks.indptr) == 1) and np.all(picks.data == 1)
        if (
            not is_gather
            or picks.shape[1] != geometry.channels * space.prod()
            or (geometry.table == geometry.size).any()
        ):
            return ()
        corner = np.unravel_index(picks.indices[0] % space.prod(), space)
        axes = ((start + np.arange(padded)) % size for start, padded, size in zip(corner, geometry.space, space))
        wrapped = np.arange(picks.shape[1]).reshape(-1, *space)[np.ix_(np.arange(geometry.channels), *axes)]
        return tuple(geometry.counts) if np.array_equal(wrapped.ravel(), picks.indices) else ()

    def __neg__(self) -> Interval:
        return Product(-self.first, self.second)

    def forward(self, points: Array) -> Array:
        return self.first.forward(self.second.forward(points))

    def backward(self, rows: Matrix) -> Matrix:
        return self.second.backward(self.first.backward(rows))

    def pulled(self, rows: Array, factors: Array, live: Array | None) -> tuple[Array, Array]:
        return self.second.pulled(*self.first.pulled(rows, factors, None), live)

    def applications(self, rows: Array, columns: Array, between: Callable[[int], Array]) -> Iterator[Application]:
        middle = between(self.second.shape[0])
        yield from self.second.applications(middle, columns, between)
        yield from self.first.applications(rows, middle, between)

    def scaled_norm(self, left: Array, right: Array, of_part: Callable[[Any, Array, Array], float]) -> float:
        """Bound the scaled l2 norm by a product of two norms.

        Any positive scales between the two parts would do. These follow the scales of what each entry reads.
        A convolution with circular padding counts as one part.
        """
        if self.periods:
            return of_part(self, left, right)
        sizes = self.second.sizes()
        means = np.nan_to_num(sizes.forward(right) / sizes.forward(np.ones(len(right))))
        between = positive(np.maximum(means, _LEAST_SCALE * means.max()), len(means))
        inner = self.second.scaled_norm(inflate(1 / between), right, of_part)
        return float(inflate(self.first.scaled_norm(left, between, of_part) * inner))


class Sum(Deferred):
    """`first + second`."""

    def _matrix(self) -> Matrix:
        return self.first.mid + self.second.mid

    def folded(self) -> Interval:
        return self.first.folded() + self.second.folded()

    def sizes(self) -> Interval:
        return _scaled(Sum(self.first.sizes(), self.second.sizes()), 1 + gamma(1))

    def radii(self) -> Interval:
        total = _scaled(self.sizes(), gamma(1))
        for inherited in (self.first.radii(), self.second.radii()):
            if inherited is not None:
                total = Sum(total, _scaled(inherited, 1 + gamma(2)))
        return total

    def __neg__(self) -> Interval:
        return Sum(-self.first, -self.second)

    def forward(self, points: Array) -> Array:
        return self.first.forward(points) + self.second.forward(points)

    def backward(self, rows: Matrix) -> Matrix:
        return self.first.backward(rows) + self.second.backward(rows)

    def pulled(self, rows: Array, factors: Array, live: Array | None) -> tuple[Array, Array]:
        total = summed([Patch(*part.pulled(rows, factors, live)) for part in (self.first, self.second)])
        return total.entries, total.values

    def applications(self, rows: Array, columns: Array, between: Callable[[int], Array]) -> Iterator[Application]:
        for part in (self.first, self.second):
            yield from part.applications(rows, columns, between)

    def scaled_norm(self, left: Array, right: Array, of_part: Callable[[Any, Array, Array], float]) -> float:
        return sum_up([part.scaled_norm(left, right, of_part) for part in (self.first, self.second)])


def _scaled(weight: Interval, factor: float) -> Interval:
    """Scale an exact weight with no negative entry. The factor must allow for the rounding of this product."""
    if isinstance(weight, Product):
        return Product(_scaled(weight.first, factor), weight.second)
    if isinstance(weight, Sum):
        return Sum(_scaled(weight.first, factor), _scaled(weight.second, factor))
    return weight.entrywise(lambda part: part.mid * factor)
