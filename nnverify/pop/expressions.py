"""Polynomials written with Python's operators."""

import itertools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from nnverify.errors import InputError
from nnverify.pop.domains import plain_problem
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, DISCRETE, RANGES, SIGN, Constraints, Problem

_KINDS = {"real": CONTINUOUS, "binary": BINARY, "sign": SIGN}
_LARGEST_COEFFICIENT = 1e100
_numbers = itertools.count()


@dataclass(frozen=True, order=True)
class _Variable:
    number: int
    kind: int = field(compare=False)
    lower: float = field(compare=False)
    upper: float = field(compare=False)


class Polynomial:
    """Made by `variables`; supports + - * / ** and gives a constraint with <=, >= or ==. Arithmetic is exact."""

    def __init__(self, terms: dict[tuple[_Variable, ...], Fraction], groups: dict[int, list[_Variable]]) -> None:
        self._terms = {monomial: value for monomial, value in terms.items() if value}
        self._groups = groups  # all variables made together with one that was used

    @staticmethod
    def _of(value: Any) -> "Polynomial":
        if isinstance(value, Polynomial):
            return value
        if not isinstance(value, numbers.Real) or not abs(float(value)) < _LARGEST_COEFFICIENT:
            raise InputError(f"a coefficient must be a finite real number, not {value!r}")
        return Polynomial({(): value if isinstance(value, Fraction) else Fraction(float(value))}, {})

    def __add__(self, other: Any) -> "Polynomial":
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._of(other)
        terms = dict(self._terms)
        for monomial, value in other._terms.items():
            terms[monomial] = terms.get(monomial, 0) + value
        return Polynomial(terms, self._groups | other._groups)

    def __mul__(self, other: Any) -> "Polynomial":
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._of(other)
        terms: dict[tuple[_Variable, ...], Fraction] = {}
        for (left, a), (right, b) in itertools.product(self._terms.items(), other._terms.items()):
            monomial = tuple(sorted(left + right))
            terms[monomial] = terms.get(monomial, 0) + a * b
        return Polynomial(terms, self._groups | other._groups)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: float) -> "Polynomial":
        if isinstance(other, Polynomial) or not other:
            raise InputError("a polynomial can be divided only by a number other than zero")
        return self * (1 / self._of(other)._terms[()])

    def __pow__(self, power: int) -> "Polynomial":
        if not isinstance(power, numbers.Integral) or power < 0:
            raise InputError(f"a power must be a whole number that is not negative, not {power!r}")
        return self * self ** (power - 1) if power else self * 0 + 1

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(self - other, equality=False)

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(other - self, equality=False)

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self - other, equality=True)

    def __repr__(self) -> str:
        terms = (
            " ".join([f"{float(value):g}", *(f"x{v.number}" for v in monomial)])
            for monomial, value in self._terms.items()
        )
        return f"Polynomial({' + '.join(terms) or 0})"


@dataclass(frozen=True, eq=False)
class Constraint:
    polynomial: Polynomial
    equality: bool

    def __bool__(self) -> bool:
        raise InputError(
            "a constraint has no truth value: write a <= x <= b as two constraints, and compare arrays entry by entry"
        )


def variables(count: int, kind: str = "real", lower: float = -np.inf, upper: float = np.inf) -> Any:
    """A NumPy array of `count` new variables, each "real" in [lower, upper], "binary" (0 or 1) or "sign" (-1 or 1)."""
    is_discrete_with_ends = kind != "real" and np.isfinite([lower, upper]).any()
    if not (kind in _KINDS and lower <= upper and count >= 1) or is_discrete_with_ends:
        raise InputError(
            'variables need a count of 1 or more, a kind "real", "binary" or "sign", and if real, lower <= upper'
        )
    group = [_Variable(next(_numbers), _KINDS[kind], float(lower), float(upper)) for _ in range(count)]
    return np.array(
        [Polynomial({(variable,): Fraction(1)}, {group[0].number: group}) for variable in group], dtype=object
    )


def minimize(
    objective: Polynomial, constraints: Iterable[Constraint] | dict[str, Iterable[Constraint]] = ()
) -> Problem:
    """The problem's points list the variables in the order of their making. A dict gives the constraints names."""
    return _problem(objective, constraints, minimises=True)


def maximize(
    objective: Polynomial, constraints: Iterable[Constraint] | dict[str, Iterable[Constraint]] = ()
) -> Problem:
    """As `minimize`."""
    return _problem(objective, constraints, minimises=False)


def _problem(objective: Polynomial, constraints: Any, minimises: bool) -> Problem:
    if not isinstance(constraints, dict):
        constraints = {"constraints": constraints}
    named = {name: list(rows) for name, rows in constraints.items()}
    if {RANGES, DISCRETE} & set(named):
        raise InputError(f"the names {RANGES!r} and {DISCRETE!r} belong to the variables' own constraints")
    listed = [row for rows in named.values() for row in rows]
    if not all(isinstance(row, Constraint) for row in listed):
        raise InputError("each constraint must compare polynomials with <=, >= or ==")
    objective = Polynomial._of(objective)
    groups = {
        key: group for part in (objective, *(row.polynomial for row in listed)) for key, group in part._groups.items()
    }
    members = [variable for key in sorted(groups) for variable in groups[key]]
    if not members:
        raise InputError("the problem has no variables")
    atoms = {variable: k + 1 for k, variable in enumerate(members)}
    kinds = np.array([v.kind for v in members])
    for variable, kind in filter(None, map(_discrete, listed)):
        has_ends = np.isfinite([variable.lower, variable.upper]).any()
        if not has_ends and kinds[atoms[variable] - 1] == CONTINUOUS:
            kinds[atoms[variable] - 1] = kind
    parts = [
        Constraints(name, _arrays([row.polynomial for row in rows if row.equality == equality], atoms), equality)
        for name, rows in named.items()
        for equality in (True, False)
    ]
    lower = np.array([v.lower for v in members])
    upper = np.array([v.upper for v in members])
    return plain_problem(_arrays([objective], atoms), parts, kinds, minimises=minimises, lower=lower, upper=upper)


def _discrete(row: Constraint) -> tuple[_Variable, int] | None:
    """Recognise x^2 = x and x^2 = 1."""
    terms = row.polynomial._terms
    if row.equality and len(terms) == 2 and sum(terms.values()) == 0:
        low, high = sorted(terms, key=len)
        if len(high) == 2 and high[0] == high[1] and low in ((), high[:1]):
            return high[0], BINARY if low else SIGN
    return None


def _arrays(rows: list[Polynomial], atoms: dict[_Variable, int]) -> Polynomials:
    terms = [(k, monomial, value) for k, row in enumerate(rows) for monomial, value in row._terms.items()]
    width = max([1, *(len(monomial) for _, monomial, _ in terms)])
    table = np.array(
        [[atoms[v] for v in monomial] + [0] * (width - len(monomial)) for _, monomial, _ in terms]
    ).reshape(-1, width)
    values = np.array([float(value) for *_, value in terms])
    errors = np.where([float(value) == value for *_, value in terms], 0, np.spacing(np.abs(values)))
    return Polynomials.of(len(rows), [k for k, *_ in terms], table, values, errors)
