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

from nnverify.certificates.claims.boxes import End, ExactBox, restrict
from nnverify.proof.layers import Affine
from nnverify.proof.rounding import Interval
from nnverify.readers.properties.vnnlib import Comparison, Linear

_PASSES = 2  # so that an end which one comparison gives can serve another


class Links:
    """`parents` has the i of each such j."""

    def __init__(self, always: Sequence[Comparison], size: int) -> None:
        self.size = size
        self.parents = dict[int, int]()
        for comparison in always:
            if [kind for kind, _ in comparison.terms] == ["X", "X"] and not sum(comparison.terms.values()):
                earlier, later = sorted(k for _, k in comparison.terms)
                self.parents.setdefault(later, earlier)

    def _path(self, k: int) -> list[int]:
        """The variables whose sum is input k."""
        path = [k]
        while path[-1] in self.parents:
            path.append(self.parents[path[-1]])
        return path

    def inputs(self, variables: Sequence[Any]) -> list[Any]:
        return [sum(variables[j] for j in self._path(k)) for k in range(self.size)]

    def comparison(self, comparison: Comparison) -> Comparison:
        if not any(kind == "X" and k in self.parents for kind, k in comparison.terms):
            return comparison
        terms: Linear = defaultdict(Fraction)
        for (kind, k), factor in comparison.terms.items():
            for j in self._path(k) if kind == "X" else [k]:
                terms[kind, j] += factor
        return replace(comparison, terms={variable: factor for variable, factor in terms.items() if factor})

    def layer(self, layer: Affine) -> Affine:
        """One step along the paths at a time, so that weights are only copied and added, which is mostly exact."""
        if 0 not in layer.weights or not self.parents:
            return layer
        total = layer.weights[0]
        reached = {k: k for k in range(self.size)}
        while reached := {k: self.parents[j] for k, j in reached.items() if j in self.parents}:
            waiting = dict(reached)
            while waiting:
                own = {j: k for k, j in waiting.items()}
                places = (list(own.values()), list(own))
                total += layer.weights[0] @ Interval(sparse.csr_array((np.ones(len(own)), places), (self.size,) * 2))
                waiting = {k: j for k, j in waiting.items() if own[j] != k}
        return Affine(layer.weights | {0: total}, layer.bias)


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
    """The largest value of each term of sign * row, where the box has that end."""
    ends = ((k, factor, box.get((k, sign if factor > 0 else -sign))) for (_, k), factor in row.terms.items())
    return {k: abs(factor) * end.value for k, factor, end in ends if end is not None}


def _is_implied(row: Comparison, box: ExactBox) -> bool:
    peaks = _peaks(row, box, -1)
    least = row.constant - sum(peaks.values())
    return len(peaks) == len(row.terms) and (least > 0 or (least == 0 and not row.strict))
