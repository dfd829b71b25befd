"""Comparisons between inputs, as in a property about two runs of a network.

Where the property always compares input j with an earlier input i, variable j stands for their difference. Then
`X_j = X_i` fixes it at zero and `X_j >= X_i` is one of its ends, so a box holds what was a constraint.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.network.layers import Affine
from nnverify.readers.properties.vnnlib import Comparison, Linear
from nnverify.spec.boxes import End, ExactBox, restrict

_PASSES = 2  # so that an end which one comparison gives can serve another


class Links:
    """A change of variables to differences of inputs.

    `parents` has the i of each such j. No parent has one of its own, so a box at most doubles.
    """

    def __init__(self, always: Sequence[Comparison], size: int) -> None:
        self.size = size
        self.parents = dict[int, int]()
        pairs = [
            sorted((k for _, k in comparison.terms), reverse=True)
            for comparison in always
            if [kind for kind, _ in comparison.terms] == ["X", "X"] and not sum(comparison.terms.values())
        ]
        for later, earlier in sorted(pairs):
            self.parents.setdefault(later, self.parents.get(earlier, earlier))

    def inputs(self, variables: Sequence[Any]) -> list[Any]:
        return [value + variables[self.parents[k]] if k in self.parents else value for k, value in enumerate(variables)]

    def comparison(self, comparison: Comparison) -> Comparison:
        terms: Linear = defaultdict(Fraction, comparison.terms)
        for (kind, k), factor in comparison.terms.items():
            if kind == "X" and k in self.parents:
                terms["X", self.parents[k]] += factor
        return replace(comparison, terms={variable: factor for variable, factor in terms.items() if factor})

    def layer(self, layer: Affine) -> Affine:
        """Rewrite a layer in the new variables.

        It takes one child of each parent at a time, so that weights are only copied and added, which is mostly exact.
        """
        if 0 not in layer.weights:
            return layer
        total, waiting = layer.weights[0], self.parents
        while children := {parent: child for child, parent in waiting.items()}:
            places = (list(children.values()), list(children))
            total += layer.weights[0] @ Interval(sparse.csr_array((np.ones(len(children)), places), (self.size,) * 2))
            waiting = {child: parent for child, parent in waiting.items() if children[parent] != child}
        return replace(layer, weights=layer.weights | {0: total})


def propagated(rows: list[Comparison], box: ExactBox) -> list[Comparison]:
    """Narrow the box by the rows that hold only inputs. Returns the rows that the box does not imply."""
    on_inputs = [row for row in rows if row.terms and all(kind == "X" for kind, _ in row.terms)]
    for row in on_inputs * _PASSES:
        peaks = _peaks(row, box, 1)
        unbounded = [k for _, k in row.terms if k not in peaks]
        total = row.constant + sum(peaks.values())
        for (_, k), factor in row.terms.items():
            if unbounded in ([], [k]):
                end = End((total - peaks.get(k, 0)) / abs(factor), not row.strict)
                restrict(box, (k, -1 if factor > 0 else 1), end)
    implied = {row for row in on_inputs if _is_implied(row, box)}
    return [row for row in rows if row not in implied]


def _peaks(row: Comparison, box: ExactBox, sign: int) -> dict[int, Fraction]:
    """Return the largest value of each term of sign * row, where the box has that end."""
    ends = ((k, factor, box.get((k, sign if factor > 0 else -sign))) for (_, k), factor in row.terms.items())
    return {k: abs(factor) * end.value for k, factor, end in ends if end is not None}


def _is_implied(row: Comparison, box: ExactBox) -> bool:
    peaks = _peaks(row, box, -1)
    least = row.constant - sum(peaks.values())
    return len(peaks) == len(row.terms) and (least > 0 or (least == 0 and not row.strict))
