"""Polynomials written with Python's operators."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from nnverify.arrays import Array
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
    name: str = field(compare=False)


class _Compared:
    """Comparisons that give constraints."""

    def __ge__(self: Any, other: Any) -> Any:
        return _constraints(self - other, equality=False)

    def __le__(self: Any, other: Any) -> Any:
        return _constraints(other - self, equality=False)

    def __eq__(self: Any, other: Any) -> Any:
        return _constraints(self - other, equality=True)


class Polynomial(_Compared):
    """A polynomial with exact arithmetic, made by `variables`.

    It supports + - * / ** and gives a constraint with <=, >= or ==.
    """

    __array_priority__ = 100  # so that array >= polynomial comes here

    def __init__(self, terms: dict[tuple[_Variable, ...], Fraction], groups: dict[int, list[_Variable]]) -> None:
        self._terms = {monomial: value for monomial, value in terms.items() if value}
        self._groups = groups  # all variables made together with one that was used

    @staticmethod
    def _of(value: Any) -> "Polynomial":
        if isinstance(value, Polynomial):
            return value
        if not isinstance(value, numbers.Real) or not abs(float(value)) < _LARGEST_COEFFICIENT:
            raise InputError(
                f"a coefficient must be a real number of size below {_LARGEST_COEFFICIENT:g}, not {value!r}"
            )
        return Polynomial({(): value if isinstance(value, Fraction) else Fraction(float(value))}, {})

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return _array(self) + other
        other = self._of(other)
        terms = dict(self._terms)
        for monomial, value in other._terms.items():
            terms[monomial] = terms.get(monomial, 0) + value
        return Polynomial(terms, self._groups | other._groups)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return _array(self) * other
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

    def __call__(self, point: Any) -> float:
        """Evaluate the polynomial.

        `point` has a value for each variable that was made together with one of this polynomial, in their order.
        """
        members = _members(self._groups)
        values = np.asarray(point, dtype=float).ravel().tolist()
        if len(values) != len(members):
            raise InputError(f"this polynomial is evaluated at {len(members)} values, not {len(values)}")
        at = dict(zip(members, values))
        return math.fsum(float(factor) * math.prod(map(at.__getitem__, atoms)) for atoms, factor in self._terms.items())

    def __repr__(self) -> str:
        text = ""
        for monomial, value in sorted(self._terms.items(), key=lambda term: (-len(term[0]), term[0])):
            powers = [(variable.name, len(list(run))) for variable, run in itertools.groupby(monomial)]
            factors = [name if power == 1 else f"{name}**{power}" for name, power in powers]
            if abs(value) != 1 or not factors:
                factors.insert(0, f"{float(abs(value)):.12g}")
            text += (" - " if value < 0 else " + ") + "*".join(factors)
        return text.replace(" - ", "-", 1) if text.startswith(" - ") else text.removeprefix(" + ") or "0"


class PolynomialArray(_Compared, np.ndarray):
    """A NumPy array whose comparisons give arrays of constraints."""

    __array_priority__ = 200

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.item() if array.ndim == 0 else array.view(PolynomialArray)

    def __call__(self, point: Any) -> Array:
        return np.vectorize(lambda entry: entry(point), [float])(np.asarray(self))


def _array(entries: Any) -> Any:
    return np.array(entries, dtype=object).view(PolynomialArray)


def _constraints(difference: Any, equality: bool) -> Any:
    if isinstance(difference, np.ndarray):
        return np.vectorize(lambda entry: _constraints(entry, equality), [object])(np.asarray(difference))
    return Constraint(Polynomial._of(difference), equality)


def _members(groups: dict[int, list[_Variable]]) -> list[_Variable]:
    return sorted({variable for group in groups.values() for variable in group})


def _flattened(rows: Any) -> Iterator[Any]:
    if isinstance(rows, Iterable) and not isinstance(rows, str):
        for row in rows:
            yield from _flattened(row)
    else:
        yield rows


@dataclass(frozen=True, eq=False)
class Constraint:
    polynomial: Polynomial
    equality: bool

    def __bool__(self) -> bool:
        raise InputError("a constraint has no truth value: write a <= x <= b as two constraints")

    def __repr__(self) -> str:
        return f"{self.polynomial} {'==' if self.equality else '>='} 0"


def variables(
    count: int, kind: str = "real", lower: Any = -np.inf, upper: Any = np.inf, names: str | Sequence[str] = "x"
) -> Any:
    """Return an array of `count` new variables: "real" in [lower, upper], "binary" (0 or 1) or "sign" (-1 or 1).

    Each end is a number, or has one for each variable. `names` is one name for the array, or one for each variable.
    """
    if kind not in _KINDS or not isinstance(count, numbers.Integral) or count < 1:
        raise InputError('variables need a count of 1 or more, and a kind "real", "binary" or "sign"')
    try:
        low, high = (np.broadcast_to(np.asarray(end, dtype=float), count) for end in (lower, upper))
    except (TypeError, ValueError):
        raise InputError(f"each end of the variables must be a number, or {count} numbers") from None
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)) or (
        kind != "real" and np.isfinite([low, high]).any()
    ):
        raise InputError("only real variables have ends, and these need lower <= upper")
    listed = names.replace(",", " ").split() if isinstance(names, str) else list(map(str, names))
    if len(listed) not in (1, count):
        raise InputError(f"{count} variables need one name, or {count}")
    listed = listed if len(listed) == count else [f"{listed[0]}[{k}]" for k in range(count)]
    group = [_Variable(next(_numbers), _KINDS[kind], *rest) for rest in zip(low.tolist(), high.tolist(), listed)]
    return _array([Polynomial({(variable,): Fraction(1)}, {group[0].number: group}) for variable in group])


def polynomials_of(problem: Problem, rows: Polynomials) -> Any:
    """Return rows of the problem's atoms, as an array of polynomials in its variables."""
    symbols = list(problem.symbols or _members(variables(problem.size)[0]._groups))
    terms: list[dict[tuple[_Variable, ...], Fraction]] = [{} for _ in range(rows.count)]
    rows = rows.merged()
    for owner, atoms, value in zip(rows.owner.tolist(), rows.atoms.tolist(), rows.value.tolist()):
        terms[owner][tuple(symbols[atom - 1] for atom in atoms if atom)] = Fraction(value)
    groups = {variable.number: [variable] for variable in symbols}
    return _array([Polynomial(row, groups) for row in terms])


def rows_of(problem: Problem, polynomial: Any) -> Polynomials:
    """Convert one polynomial to a row of the problem's atoms. This is the inverse of `polynomials_of`."""
    try:
        return _arrays([Polynomial._of(polynomial)], {variable: k + 1 for k, variable in enumerate(problem.symbols)})
    except KeyError as error:
        raise InputError(f"{error.args[0].name} is not a variable of the problem") from None


def minimize(objective: Polynomial, constraints: Any = ()) -> Problem:
    """Return the problem of minimising `objective`. Its points list the variables in the order of their making.

    `constraints` is one, or any list or array of them. A dict gives them names.
    """
    return _problem(objective, constraints, minimises=True)


def maximize(objective: Polynomial, constraints: Any = ()) -> Problem:
    """Return the problem of maximising `objective`. The arguments are those of `minimize`."""
    return _problem(objective, constraints, minimises=False)


def _problem(objective: Polynomial, constraints: Any, minimises: bool) -> Problem:
    if not isinstance(constraints, dict):
        constraints = {"constraints": constraints}
    named = {name: list(_flattened(rows)) for name, rows in constraints.items()}
    if {RANGES, DISCRETE} & set(named):
        raise InputError(f"the names {RANGES!r} and {DISCRETE!r} belong to the variables' own constraints")
    listed = [row for rows in named.values() for row in rows]
    if not all(isinstance(row, Constraint) for row in listed):
        raise InputError("each constraint must compare polynomials with <=, >= or ==")
    objective = Polynomial._of(
        objective.item() if isinstance(objective, np.ndarray) and objective.size == 1 else objective
    )
    groups = {
        key: group for part in (objective, *(row.polynomial for row in listed)) for key, group in part._groups.items()
    }
    members = _members(groups)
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
    problem = plain_problem(_arrays([objective], atoms), parts, kinds, minimises=minimises, lower=lower, upper=upper)
    return replace(problem, symbols=tuple(members))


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
