"""The largest value of some rows on a region, as a quadratic problem, for a network with products or curves.

The variables are the free inputs, and each open neuron's distance from the middle of its strip. A product that only the
rows read needs none: it is a term of theirs, and so an entry of the moment matrix.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, inflate, power_of_two_above
from nnverify.arrays import Array
from nnverify.network.layers import Affine
from nnverify.network.weights.patches import Patch
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.formulations.variables import Assembly
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, Problem
from nnverify.proof.condense import Forms
from nnverify.proof.crown import NeuronBounds

_NO_WIDTH = 2.0**-30  # of a strip, relative to the neuron's value
_MOST_CUTS = 600  # of a layer; more would slow the solver down more than they help


@dataclass(frozen=True)
class _Strips:
    """A layer's values are within `halves` of `slopes` z + `shifts`. Those that are `loose` get a variable.

    If it `is_last`, its `open` neurons get a column each for their whole value, which is substituted in the end.
    """

    slopes: Array
    shifts: Array
    halves: Array
    loose: Array
    open: Array
    is_last: bool


def _strips(bounds: NeuronBounds) -> list[_Strips]:
    found, feeds_neurons = [], set[int]()
    for k, (layer, lower, upper) in reversed(list(enumerate(zip(bounds.layers, bounds.lower, bounds.upper)))):
        slopes, shifts, halves = layer.activation.strip(lower, upper)
        loose = np.flatnonzero(~(halves <= _NO_WIDTH * (1 + np.abs(layer.activation.values(lower, upper)[1]))))
        neurons = layer.activation.completed(Patch(loose, np.zeros((1, len(loose))))).entries
        is_last = layer.activation.is_quadratic and k + 1 not in feeds_neurons
        found.append(_Strips(slopes, shifts, halves, loose, neurons, is_last))
        if len(loose) or k + 1 in feeds_neurons:
            feeds_neurons |= layer.weights.keys()
    return found[::-1]


def problem_size(bounds: NeuronBounds) -> tuple[int, int]:
    """Return how many variables the problem has, and how many products are only terms."""
    strips = _strips(bounds)
    variables = bounds.domain.free + sum(len(strip.loose) for strip in strips if not strip.is_last)
    return variables, sum(len(strip.loose) for strip in strips if strip.is_last)


def _scaled(factors: Array, rows: Interval) -> Interval:
    return rows * Interval(np.broadcast_to(factors[:, None], rows.shape))


def _forms(rows: Interval) -> Forms:
    return Forms(rows.mid, inflate(rows.radius().sum(axis=1), rows.shape[1]))


class _Substitution:
    """Each source as a matrix on (1, the variables, the last products). Its radius covers rounding and thin strips."""

    def __init__(self, bounds: NeuronBounds, strips: list[_Strips], variables: int, terms: int) -> None:
        (middle, half), free = bounds.domain.enclosure(), np.flatnonzero(bounds.domain.upper > bounds.domain.lower)
        self.width = 1 + variables + terms
        self.sources = [self._columns(middle, np.zeros(len(middle)), free, 1, half[free])]
        self.z = list[Interval]()
        firsts = {False: 1 + len(free), True: 1 + variables}
        for layer, strip in zip(bounds.layers, strips):
            self.z.append(z := self.of(layer))
            is_term = np.isin(np.arange(layer.size), strip.open) & strip.is_last
            thin = np.where(np.isin(np.arange(layer.size), strip.loose) | is_term, 0, strip.halves)
            scales = 1.0 if strip.is_last else strip.halves[strip.loose]
            added = self._columns(np.where(is_term, 0, strip.shifts), thin, strip.loose, firsts[strip.is_last], scales)
            self.sources.append(_scaled(np.where(is_term, 0, strip.slopes), z) + added)
            firsts[strip.is_last] += len(strip.loose)

    def _columns(self, constants: Array, room: Array, rows: Array, first: int, scales: Array | float) -> Interval:
        mid, radius = np.zeros((2, len(constants), self.width))
        mid[:, 0], radius[:, 0] = constants, room
        mid[rows, first + np.arange(len(rows))] = scales
        return Interval(mid, radius)

    def of(self, layer: Affine) -> Interval:
        total = self._columns(layer.bias.mid, layer.bias.radius(), np.zeros(0, int), 0, 0.0)
        for source, weight in layer.weights.items():
            total = total + Interval(weight.mid, weight.rad) @ self.sources[source]
        return total


def product_problem(bounds: NeuronBounds, rows: Affine) -> Problem:
    """Build the problem of maximising the rows. Of several rows it maximises the least, in a unit of its own."""
    strips, (variables, terms) = _strips(bounds), problem_size(bounds)
    if not all(np.isfinite(strip.halves).all() for strip in strips):
        raise ValueError("a neuron has no finite range")
    parts, matrices, columns = Assembly(), _Substitution(bounds, strips, variables, terms), slice(1 + variables)
    atoms, least = parts.variables(variables, CONTINUOUS), parts.variables(min(1, rows.size - 1), CONTINUOUS)
    parts.unit_set("region", atoms[: bounds.domain.free], bounds.domain.center is not None)
    parts.unit_set("strips", np.concatenate([atoms[bounds.domain.free :], least]), ball=False)
    products = list[Polynomials]()
    for k, strip in ((k, strip) for k, strip in enumerate(strips) if len(strip.open)):
        z = parts.forms(_forms(matrices.z[k][strip.open][:, columns]), atoms)[1]
        h = 0.0 * z if strip.is_last else parts.forms(_forms(matrices.sources[k + 1][strip.open][:, columns]), atoms)[1]
        zeros, signs = bounds.layers[k].activation.constraints(
            z, h, bounds.lower[k][strip.open], bounds.upper[k][strip.open]
        )
        if strip.is_last:
            products.append(-zeros.pop(0))
        for zero in zeros:
            parts.require("activation", zero, equality=True)
        for sign in signs if not strip.is_last or len(signs) * len(strip.loose) <= _MOST_CUTS else ():
            parts.require("range", sign)
    goal = matrices.of(rows)
    values = parts.forms(_forms(goal[:, columns]), atoms)[1]
    if terms:
        factors, each = goal[:, columns.stop :], np.tile(np.arange(terms), rows.size)
        weighted = Polynomials.constants(factors.mid, factors.radius().ravel()) * Polynomials.stack(products)[each]
        values = values + weighted.regrouped(np.arange(rows.size).repeat(terms), rows.size)
    if not len(least):
        return parts.problem(values, None)
    parts.require("rows", values * (1 / _units(bounds, rows)) - Polynomials.monomials(least))
    return parts.problem(Polynomials.monomials(least), None)


def _units(bounds: NeuronBounds, rows: Affine) -> Array:
    """Return a scale for each row. Any positive ones are sound, since only the sign of the least row counts."""
    with np.errstate(all="ignore"):
        sizes = np.maximum(bounds.maximum(rows), bounds.maximum(rows.signed(np.arange(rows.size), -np.ones(rows.size))))
    return power_of_two_above(np.nan_to_num(sizes, posinf=1.0))


@dataclass(frozen=True)
class MomentEvidence:
    """Evidence from a relaxation of the `product_problem`. For several rows, only its bound's sign has a meaning."""

    KIND: ClassVar = "moments"
    evidence: ProblemEvidence

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.evidence.bound(product_problem(bounds, rows), bounds.arithmetic)
