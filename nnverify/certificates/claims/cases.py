"""A property as cases: boxes of inputs, each with groups of rows that a counterexample makes non-negative."""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.regions import Region
from nnverify.proof.layers import Affine
from nnverify.proof.linear import Domain
from nnverify.proof.rounding import Interval
from nnverify.readers.properties.vnnlib import Comparison, Formula, Property

_End = tuple[Fraction, bool]  # sign * x <= the value, strictly or not
_Box = dict[tuple[int, int], _End]  # by (input, sign)


@dataclass
class Case:
    region: Region
    rows: dict[Comparison, int] = field(default_factory=dict)
    groups: list[Array] = field(default_factory=list)

    def layers(self, network: Network) -> list[Affine]:
        """The network with the rows as its outputs."""
        rows = list(self.rows)

        def matrix(kind: str, width: int) -> Interval:
            entries = [
                (r, k, value) for r, row in enumerate(rows) for (own, k), value in row.terms.items() if own == kind
            ]
            places = ([entry[0] for entry in entries], [entry[1] for entry in entries])
            values = _enclosed([entry[2] for entry in entries])
            return values.rearranged(lambda part: sparse.csr_array((part, places), shape=(len(rows), width)))

        last = network.layers[-1].combined(matrix("Y", network.output_size)).densified()
        weights, direct = dict(last.weights), matrix("X", network.input_size)
        if direct.largest().nnz:
            weights[0] = weights[0] + direct.densified() if 0 in weights else direct.densified()
        return [*network.layers[:-1], Affine(weights, last.bias + _enclosed([row.constant for row in rows]))]


def _enclosed(values: list[Fraction]) -> Interval:
    mid = np.array([float(value) for value in values])
    inexact = np.array([float(value) != value for value in values], bool)
    return Interval(mid, np.spacing(np.abs(mid)) * inexact if inexact.any() else None)


def _normal_form(formula: Formula) -> list[list[Comparison]]:
    if isinstance(formula, Comparison):
        return [[formula]]
    parts = [_normal_form(part) for part in formula.parts] if formula.disjuncts() else [[]]
    if formula.every:
        return [list(itertools.chain(*choice)) for choice in itertools.product(*parts)]
    return list(itertools.chain(*parts))


def _split(comparisons: list[Comparison], box: _Box) -> list[Comparison]:
    """Put the bounds on single inputs into the box, and return the other comparisons."""
    rest = []
    for comparison in comparisons:
        (kind, k), factor = next(iter(comparison.terms.items()), (("", 0), Fraction(0)))
        if len(comparison.terms) == 1 and kind == "X":
            key, end = (k, -1 if factor > 0 else 1), (comparison.constant / abs(factor), comparison.strict)
            box[key] = min(box.get(key, end), end, key=lambda entry: (entry[0], not entry[1]))
        elif comparison.terms or not comparison.holds({}):
            rest.append(comparison)
    return rest


def _floats(end: _End) -> tuple[float, float]:
    """An upper end rounded outward and inward."""
    value = float(end[0])
    outer = value if value >= end[0] else math.nextafter(value, math.inf)
    return outer, value if value < end[0] or (value == end[0] and not end[1]) else math.nextafter(value, -math.inf)


def _region(box: _Box, size: int, spec: Property) -> Region | None:
    """None if the box is empty."""
    for k in range(size):
        if (k, 1) in box and (k, -1) in box:
            (high, high_strict), (low, low_strict) = box[k, 1], box[k, -1]
            if high + low < 0 or (high + low == 0 and (high_strict or low_strict)):
                return None
    for k, sign in itertools.product(range(size), (-1, 1)):
        if (k, sign) not in box or abs(box[k, sign][0]) > 1e60:
            raise InputError(
                f"{spec.name}, line {spec.lines['X', k]}: X_{k} has no {'upper' if sign > 0 else 'lower'} "
                "bound; every input needs both"
            )
    (lower, inner_lower), (upper, inner_upper) = (
        sign * np.array([_floats(box[k, sign]) for k in range(size)]).T for sign in (-1, 1)
    )
    # An input that is fixed at a decimal may hold no float; a witness then takes the nearest.
    nearest = np.array([float((box[k, 1][0] - box[k, -1][0]) / 2) for k in range(size)])
    crossed = inner_lower > inner_upper
    return Region(
        Domain(lower, upper), Domain(np.where(crossed, nearest, inner_lower), np.where(crossed, nearest, inner_upper))
    )


def require_counts(spec: Property, network: Network) -> None:
    for kind, size, what in (("X", network.input_size, "inputs"), ("Y", network.output_size, "outputs")):
        declared = {k: line for (own, k), line in spec.lines.items() if own == kind}
        if sorted(declared) != list(range(size)) and (declared or kind == "X"):
            line = declared[max(declared)] if declared else 1
            raise InputError(
                f"{spec.name}, line {line}: it declares {len(declared)} {what}, but {network.name} has "
                f"{size}, {kind}_0 to {kind}_{size - 1}"
            )


def cases_of(spec: Property, network: Network) -> list[Case]:
    """Disjuncts whose box is empty, or that hold a false comparison of numbers, are left out."""
    require_counts(spec, network)
    common: _Box = {}
    simple = [part for part in spec.formula.parts if part.disjuncts() == 1]
    shared = _split([comparison for part in simple for comparison in _normal_form(part)[0]], common)
    cases: dict[frozenset, Case | None] = {}
    for comparisons in _normal_form(
        type(spec.formula)(True, tuple(part for part in spec.formula.parts if part.disjuncts() != 1))
    ):
        own: _Box = {}
        rows = shared + _split(comparisons, own)
        if any(not row.terms for row in rows):
            continue
        if (key := frozenset(own.items())) not in cases:
            box = dict(common)
            _split(comparisons, box)
            region = _region(box, network.input_size, spec)
            cases[key] = None if region is None else Case(region)
        if (case := cases[key]) is not None:
            rows = rows or [Comparison({}, Fraction(1), False)]  # no output constraint: any input of the box will do
            case.groups.append(np.unique([case.rows.setdefault(row, len(case.rows)) for row in rows]))
    return [case for case in cases.values() if case is not None]
