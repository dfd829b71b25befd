"""Products, quotients, powers and Softmax of symbolic tensors. Each adds layers unless a side is constant."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, add_down
from nnverify.arrays import Array, dense
from nnverify.network.layers import Affine
from nnverify.network.nodes.jumps import Step
from nnverify.network.nodes.product import Factors, Products, Sums
from nnverify.network.nodes.selections import Maxima
from nnverify.network.nodes.smooth.elementary import Exp, Log, Power, Tan
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.composites import Operations
from nnverify.readers.models.copies import are_same, copies_in
from nnverify.readers.models.symbolic import MASK, Builder, Tensor, Unsupported, Value, lift, varies

_STEPS = ("Floor", "Round", "Sign")
STEP_NOTICE = (
    "the model rounds values, and bounds take that rounding as exact; a runtime's own error can move a value that is "
    "next to a jump by a whole step"
)


class Algebra(Operations):
    """The nonlinear operations on symbolic tensors, which add their layers to a `Builder`."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder

    def add(self, left: Value, right: Value) -> Tensor:
        return sym.add(left, right)

    def subtract(self, left: Value, right: Value) -> Tensor:
        return sym.subtract(left, right)

    def mean(self, value: Value, axes: Sequence[int]) -> Tensor:
        return sym.total(value, axes, keep=True, mean=True)

    def total(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Tensor:
        return sym.total(value, axes, keep)

    def reshaped(self, value: Value, shape: Sequence[int]) -> Value:
        return sym.rearrange(lambda array: array.reshape(shape), value)

    def part(self, value: Value, span: slice) -> Value:
        return sym.rearrange(lambda array: array[..., span], value)

    def activated(self, value: Value, name: str) -> Tensor:
        if name in _STEPS and varies(value):
            self.builder.notify(STEP_NOTICE)
        return self.builder.relu(value) if name == "Relu" else self.builder.smooth(value, name)

    def times(self, left: Value, right: Value) -> Tensor:
        if not (varies(left) and varies(right)):
            return sym.multiply(left, right)
        if are_same(left, right):
            return self.power(left, 2)
        first, second = np.broadcast_arrays(left.indices(), right.indices())
        return self._sums_of_products(left, right, first[..., None], second[..., None])

    def matmul(self, left: Value, right: Value) -> Tensor:
        if not (varies(left) and varies(right)):
            return sym.matmul(left, right)
        rows, columns, shape = sym.matmul_terms(left, right)
        sym.require_entries([2, *np.broadcast_shapes(rows.shape, columns.shape)])
        sums = self._sums_of_products(left, right, *np.broadcast_arrays(rows, columns))
        return Tensor(tuple(shape), self.builder.curved(sums, Sums()).affine)

    def _sums_of_products(self, left: Tensor, right: Tensor, first: Array, second: Array) -> Tensor:
        """Multiply the entries `first` of the left side by the entries `second` of the right, and sum the last axis."""
        left, right = (self._shared(side) if first.size > side.size else side for side in (left, right))
        pairs = sym.concatenated([left, right]).take(np.stack([first, left.size + second], -1))
        is_copied = self._has_ranges(left), self._has_ranges(right)
        return sym.total(self.builder.curved(pairs, Products(is_copied)), (-2, -1), keep=False)

    def _shared(self, tensor: Tensor) -> Tensor:
        return tensor if self._has_ranges(tensor) else self.builder.curved(tensor, Factors())

    def _has_ranges(self, tensor: Tensor) -> bool:
        """Return whether the tensor only copies values that get pre-activation bounds of their own."""
        if (copies := copies_in(tensor, with_zeros=True)) is None:
            return False
        layer = self.builder.layers[copies.source - 1]
        return layer.activation != Sums() or layer.selection is not None

    def quotient(self, left: Value, right: Value) -> Tensor:
        return self.times(left, self.power(right, -1)) if varies(right) else sym.divide(left, right)

    def power(self, base: Value, exponent: float) -> Tensor:
        base = lift(base)
        if exponent in (0, 1):
            return base if exponent else lift(np.ones(base.shape))
        if not abs(exponent) <= Power.LARGEST_EXPONENT:
            raise Unsupported(f"has the exponent {exponent:g}, and the limit is {Power.LARGEST_EXPONENT}")
        if exponent == -1 and (copies := copies_in(base)):  # a root below a fraction bar is one curve
            layer = self.builder.layers[copies.source - 1]
            if layer.activation.name == "Sqrt":
                argument = Tensor((layer.size,), Affine(layer.weights, layer.bias))
                return self.power(argument, -0.5).take(copies.entries.reshape(base.shape))
        floor = self._floor(base) if exponent < 0 or exponent % 1 else -math.inf
        return self.builder.curved(base, Power(float(exponent), floor=floor, origin=self.builder.place))

    def raised(self, base: Value, exponent: Value) -> Tensor:
        """Raise a base to an exponent. One of the two must be constant."""
        if varies(exponent):
            return self.exp(sym.multiply(exponent, self.log(sym.rounded_constant(sym.constant(base)))))
        base, exponent = sym.broadcast(base, exponent)
        if (exponents := sym.constant(exponent)).rad is not None:
            raise Unsupported("needs stored exponents")
        places = [np.flatnonzero(exponents.mid == value) for value in np.unique(exponents.mid)]
        if len(places) == 1:
            return self.power(base, exponents.mid.flat[0])
        powers = [self.power(base.take(group), exponents.mid.flat[group[0]]) for group in places]
        return sym.concatenated(powers).take(np.argsort(np.concatenate(places)).reshape(base.shape))

    def product_along(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Tensor:
        factors = np.moveaxis(sym.grouped(lift(value), axes, keep), -1, 0)
        return reduce(self.times, map(lift(value).take, factors)) if len(factors) else lift(np.ones(factors.shape[1:]))

    def log_sum_exp(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Tensor:
        groups = sym.grouped(lift(value), axes, keep)
        return Tensor(groups.shape[:-1], self._log_sums(lift(value), groups.reshape(-1, groups.shape[-1])).affine)

    def exp(self, value: Value) -> Tensor:
        return self.builder.curved(value, Exp(origin=self.builder.place))

    def log(self, value: Value) -> Tensor:
        return self.builder.curved(value, Log(floor=self._floor(lift(value)), origin=self.builder.place))

    def tan(self, value: Value) -> Tensor:
        return self.builder.curved(value, Tan(origin=self.builder.place))

    def greater(self, left: Value, right: Value, or_equal: bool = False) -> Tensor:
        """Return 1 where the left side is the greater, and 0 elsewhere."""
        return self.builder.curved(sym.subtract(left, right), Step(or_equal))

    def either(self, first: Value, second: Value) -> Tensor:
        """Return the logical or of two conditions that are 0 or 1."""
        return self.builder.maximum(first, second)

    def both(self, first: Value, second: Value) -> Tensor:
        return self.builder.minimum(first, second)

    def chosen(self, condition: Value, first: Value, second: Value) -> Value:
        """Choose entries as numpy.where does. A condition that depends on the input is 0 or 1."""
        if not isinstance(condition, Tensor):
            return sym.chosen(condition, first, second)
        condition, first, second = sym.broadcast(condition, first, second)
        gain = sym.subtract(first, second)
        if (copies := copies_in(condition)) and isinstance(self.builder.layers[copies.source - 1].activation, Step):
            layer = self.builder.layers[copies.source - 1]
            compared = Tensor((layer.size,), Affine(layer.weights, layer.bias)).take(copies.entries.reshape(gain.shape))
            if are_same(gain, compared):  # as in where(a > b, a, b), which has no jump
                return self.builder.maximum(second, first)
            if are_same(gain, sym.negate(compared)):
                return self.builder.minimum(second, first)
        return sym.add(second, self.times(condition, gain))

    def ceil(self, value: Value) -> Tensor:
        return sym.negate(self.activated(sym.negate(value), "Floor"))

    def mish(self, value: Value) -> Tensor:
        return self.times(value, self.activated(self.activated(value, "Softplus"), "Tanh"))

    def quantised(self, value: Value, scale: Value, zero: Value, least: float, greatest: float) -> Tensor:
        """Quantise the value to whole numbers. It clips first, since the result is then exact where the clip holds."""
        offset = np.asarray(zero, float)
        steps = self.builder.clip(sym.divide(value, scale), least - offset, greatest - offset)
        return sym.add(self.activated(steps, "Round"), offset)

    def _floor(self, tensor: Tensor) -> float:
        """Return a lower bound on a tensor that adds up values that are never negative, and otherwise minus infinity.

        Without it, rounding would hide that the sum cannot fall below its bias.
        """
        for source, weight in tensor.affine.weights.items():
            if source <= 0 or not weight.is_matrix or (weight.mid - weight.radius()).min() < 0:
                return -math.inf
            if not self.builder.layers[source - 1].activation.is_never_negative:
                return -math.inf
        bias = tensor.affine.bias
        return float(add_down(bias.mid, -bias.radius()).min())

    def softmax(self, scores: Value, axes: Sequence[int], is_log: bool = False) -> Tensor:
        """Return exp(score - log sum exp). A tree of Softplus nodes gives that sum through differences of scores."""
        scores, is_masked = _unmasked(lift(scores))
        groups = sym.grouped(scores, axes, keep=False)
        groups = groups.reshape(-1, groups.shape[-1])
        if is_masked[groups].all(axis=1).any() or (is_log and is_masked.any()):
            raise Unsupported("has a mask that leaves it an infinite or undefined result")
        owners = np.empty(scores.size, int)
        owners[groups] = np.arange(len(groups))[:, None]
        tops = np.where(is_masked, -np.inf, scores.affine.bias.mid)[groups].max(axis=1)
        if np.any(tops < -sym.FAR_BELOW):  # a row that is all padding; a Softmax is the same after any shift
            scores = sym.subtract(scores, np.where(tops < -sym.FAR_BELOW, tops, 0)[owners].reshape(scores.shape))
        totals = self._log_sums(scores, np.where(is_masked[groups], -1, groups))
        logarithms = sym.subtract(scores, totals.take(owners.reshape(scores.shape)))
        if is_log:
            return logarithms
        shown = np.flatnonzero(~is_masked)
        shares = self.builder.curved(logarithms.take(shown), Exp(ceiling=0.0))
        whole = self._adding_up_to_one(shares, owners[shown]) if varies(shares) else shares
        places = np.where(is_masked, len(shown), np.cumsum(~is_masked) - 1).reshape(scores.shape)
        return sym.concatenated([whole, lift(np.zeros(1))]).take(places)

    def _adding_up_to_one(self, shares: Tensor, owners: Array) -> Tensor:
        """Add to each share its part of 1 minus their sum.

        That part is zero, so no value changes, but CROWN's linear bounds then add up to 1 as well.
        """
        members = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        missing = sym.subtract(1.0, shares.mapped(Interval(members), members.shape[:1]))
        same = sym.add(shares, sym.divide(missing, np.bincount(owners)).take(owners))
        (source,) = shares.affine.weights
        return self.builder.selected(same, Sums(), Maxima(source, np.arange(shares.size)[:, None]))

    def _log_sums(self, values: Tensor, groups: Array) -> Tensor:
        """Return the log-sum-exp of each row of `groups`, which lists entries of `values` and is filled up with -1.

        It is reduced in pairs: log(e^a + e^b) is a + softplus(b - a).
        """
        groups = sym.masked_last(values, groups)
        while (groups[:, 1:] >= 0).any():
            groups = np.pad(groups, ((0, 0), (0, groups.shape[1] % 2)), constant_values=-1)
            first, second = groups[:, 0::2], groups[:, 1::2]
            is_paired, is_single = second >= 0, (first >= 0) & (second < 0)
            base = values.take(first[is_paired])
            sums = sym.add(base, self.activated(sym.subtract(values.take(second[is_paired]), base), "Softplus"))
            groups = np.full(first.shape, -1)
            groups[is_paired], groups[is_single] = np.arange(sums.size), sums.size + np.arange(is_single.sum())
            values = sym.concatenated([sums, values.take(first[is_single])])
        return values.take(groups[:, 0])


def _unmasked(scores: Tensor) -> tuple[Tensor, Array]:
    weights = dict(scores.affine.weights)
    marks = dense(weights.pop(MASK).mid).ravel() if MASK in weights else np.zeros(scores.size)
    if np.any(marks < 0):
        raise Unsupported("has a score of plus infinity")
    return Tensor(scores.shape, replace(scores.affine, weights=weights, known_fingerprints=None)), marks > 0
