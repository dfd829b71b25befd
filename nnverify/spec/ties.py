"""A linear bound in rational numbers, for a node on which the rows reach zero, or miss it by less than rounding.

It is the backward pass of `proof/crown.py`, on the property's own decimals. Being exact, it can tell `>` from `>=`: a
bound of zero refutes the rows if it gives weight to a strict comparison or to an open end of the box.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Ends, Interval
from nnverify.network.layers import Affine, require_relus
from nnverify.proof.backward import Carrier, pulled_back
from nnverify.proof.crown import NeuronBounds
from nnverify.spec.boxes import End
from nnverify.spec.cases import StatedRows

Neuron = tuple[int, int]  # its layer, and its place there
Factors = dict[int, Fraction]  # of some entries of a layer or a source
_ZERO = Fraction(0)


@dataclass(frozen=True)
class ExactForm:
    """A linear upper bound: `constant + excess + the sum of on_inputs[k] x[k]`."""

    on_inputs: dict[int, Fraction]
    constant: Fraction
    excess: Fraction  # what the ReLUs' ranges and the uncertainty of folded weights add


def _entries(values: Interval) -> Iterator[tuple[int, int, Fraction, Fraction]]:
    """Yield each row, column, midpoint and radius. A cell may come twice, and then counts as the sum."""
    for part, is_radius in ((values.mid, False), (values.radius(), True)):
        cells = sparse.coo_array(part if part.ndim == 2 else part[:, None])
        for row, column, value in zip(cells.row.tolist(), cells.col.tolist(), cells.data.tolist()):
            yield (row, column, _ZERO, Fraction(value)) if is_radius else (row, column, Fraction(value), _ZERO)


class ExactNode:
    """A node of branch and bound in fractions.

    With `by_intervals`, its pre-activation bounds are narrowed by exact IBP, which can reach zero itself.
    """

    def __init__(self, bounds: NeuronBounds, rows: StatedRows, by_intervals: bool) -> None:
        require_relus(bounds.layers, "an exact bound")
        self.bounds = bounds
        self.rows = rows
        self._narrowed = dict[Neuron, Ends]()
        for k in range(len(bounds.lower)) if by_intervals else ():
            self._narrow(k)

    def end(self, k: int, sign: int) -> End:
        """Return the node's upper bound on sign * x[k]."""
        domain = self.bounds.domain
        cut = Fraction(domain.upper[k] if sign > 0 else -domain.lower[k])
        return min(self.rows.box[k, sign], End(cut, is_closed=True))

    def range_of(self, neuron: Neuron) -> Ends:
        k, place = neuron
        known = self._narrowed.get(neuron)
        return known or (Fraction(self.bounds.lower[k][place]), Fraction(self.bounds.upper[k][place]))

    def source_range(self, source: int, place: int) -> Ends:
        if source == 0:
            return -self.end(place, -1).value, self.end(place, 1).value
        low, high = self.range_of((source - 1, place))
        activation = self.bounds.layers[source - 1].activation
        return activation.exact(low), activation.exact(high)

    def _narrow(self, k: int) -> None:
        layer = self.bounds.layers[k]
        lows, highs = [_ZERO] * layer.size, [_ZERO] * layer.size
        terms = [(layer.bias, [(Fraction(1), Fraction(1))])]
        for source, weight in layer.weights.items():
            terms.append((weight, [self.source_range(source, place) for place in range(weight.shape[1])]))
        for values, ranges in terms:
            for row, column, mid, radius in _entries(values):
                low, high = ranges[column]
                error = radius * max(abs(low), abs(high)) if radius else _ZERO
                lows[row] += mid * (low if mid > 0 else high) - error
                highs[row] += mid * (high if mid > 0 else low) + error
        if (selection := layer.selection) and selection.only_picks:
            size = self.bounds.layers[selection.source - 1].size
            ends = np.array([self.source_range(selection.source, place) for place in range(size)], object)
            lows, highs = (side.tolist() for side in selection.ends(*ends.T))
        for place, (low, high) in enumerate(zip(lows, highs)):
            known = self.range_of((k, place))
            self._narrowed[k, place] = max(low, known[0]), min(high, known[1])

    def form(
        self, mixture: Sequence[Fraction], extra: Mapping[Neuron, Fraction], stops_at_picks: bool = False
    ) -> ExactForm:
        """Bound a mixture of the rows by exact CROWN. A neuron's g is `extra`, plus its coefficient if it is active.

        If it `stops_at_picks`, a maximum or a sorted value counts with its range instead.
        """
        layers, carrier = [*self.bounds.layers[: len(self.bounds.lower)], self.rows.scores], _OnFractions(self)
        on_sources: dict[int, list[Factors]] = {source: [{}] for source in range(len(layers) + 1)}
        for share, comparison in zip(mixture, self.rows.comparisons, strict=True):
            carrier.constant += share * comparison.constant
            for (kind, k), factor in comparison.terms.items():
                on_sources[{"X": 0, "Y": len(layers)}[kind]].append({k: share * factor})

        def by_phases(k: int, on_outputs: Factors) -> Factors:
            if k == len(layers) - 1:
                return carrier.with_bias(layers[k], on_outputs)
            activation, selection, on_inputs = layers[k].activation, layers[k].selection, {}
            goes_on = not (stops_at_picks and selection and selection.only_picks)
            for place in on_outputs.keys() | {place for layer, place in extra if layer == k}:
                low, high = self.range_of((k, place))
                a = on_outputs.get(place, _ZERO)
                is_passed = goes_on and (low >= 0 or activation.is_linear)
                on_inputs[place] = g = extra.get((k, place), _ZERO) + (a if is_passed else _ZERO)
                carrier.excess += max(a * activation.exact(z) - g * z for z in (low, high, min(max(low, _ZERO), high)))
            return carrier.with_bias(layers[k], on_inputs)

        on_inputs = pulled_back(layers, on_sources, by_phases, carrier) or {}
        return ExactForm({k: factor for k, factor in on_inputs.items() if factor}, carrier.constant, carrier.excess)

    def is_refuted_by(
        self, mixture: Sequence[Fraction], extra: Mapping[Neuron, Fraction], stops_at_picks: bool = False
    ) -> bool:
        if any(share < 0 for share in mixture):
            return False
        form = self.form(mixture, extra, stops_at_picks)
        ends = [(abs(factor), self.end(k, 1 if factor > 0 else -1)) for k, factor in form.on_inputs.items()]
        peak = form.constant + form.excess + sum(size * end.value for size, end in ends)
        has_strict_row = any(share and row.strict for share, row in zip(mixture, self.rows.comparisons))
        return peak < 0 or (peak == 0 and (has_strict_row or not all(end.is_closed for _, end in ends)))


@dataclass
class _OnFractions(Carrier[Factors]):
    """The backward pass in fractions. It adds up the `constant` and the `excess` of an `ExactForm` on the way."""

    node: ExactNode
    constant: Fraction = _ZERO
    excess: Fraction = _ZERO

    def with_bias(self, layer: Affine, on_rows: Factors) -> Factors:
        """Add the bias to the constant and the excess, and return the factors that are not zero."""
        used = [row for row, factor in on_rows.items() if factor]
        for row, _, mid, radius in _entries(layer.bias[np.array(used)]) if used else ():
            self.constant += on_rows[used[row]] * mid
            self.excess += abs(on_rows[used[row]]) * radius
        return {row: on_rows[row] for row in used}

    def pulled(self, layer: Affine, source: int, on_layer: Factors) -> Factors:
        factors, found = list(on_layer.values()), defaultdict[int, Fraction](Fraction)
        for row, column, mid, radius in _entries(layer.weights[source][np.array(list(on_layer))]) if factors else ():
            found[column] += factors[row] * mid
            if radius:
                self.excess += abs(factors[row]) * radius * max(map(abs, self.node.source_range(source, column)))
        return found

    def summed(self, parts: Sequence[Factors]) -> Factors:
        total = defaultdict[int, Fraction](Fraction)
        for place, factor in (term for part in parts for term in part.items()):
            total[place] += factor
        return total


@dataclass(frozen=True)
class TieEvidence:
    """Rational multipliers for the rows of a property. `extra` has a layer, a neuron and an addition to its g."""

    KIND: ClassVar = "tie"
    mixture: tuple[Fraction, ...]
    extra: tuple[tuple[int, int, Fraction], ...] = ()
    by_intervals: bool = False
    stops_at_picks: bool = False

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        """Return minus infinity if the rows are refuted on the node, and otherwise infinity."""
        if not isinstance(rows, StatedRows):
            raise ValueError("only the rows of a property can be bounded exactly")
        extra = {(layer, neuron): value for layer, neuron, value in self.extra}
        node = ExactNode(bounds, rows, self.by_intervals)
        return -np.inf if node.is_refuted_by(self.mixture, extra, self.stops_at_picks) else np.inf
