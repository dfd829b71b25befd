"""Polynomial terms and conditions on them, by Python's operators. A float counts as the decimal that it prints as."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn

from nnverify.errors import InputError, TooLargeError
from nnverify.names import PathLike
from nnverify.questions.properties.features import category_place
from nnverify.questions.properties.formulas import Factors, ProductTerm, exact, junction_of
from nnverify.questions.properties.writing import HEADER, Statement
from nnverify.readers.properties.vnnlib import Comparison, Formula
from nnverify.storage import require_replaceable, write_atomically

_HIGHEST_POWER, _MOST_CATEGORIES = 16, 1024
_NO_TRUTH = (
    "a condition has no truth value before it is proved, so Python's `and`, `or`, `not`, `if` and chains such as "
    "0 <= x <= 1 cannot take it; write (a) & (b), (a) | (b), ~(a) or (a).implies(b), with the brackets"
)


@dataclass(frozen=True, eq=False, repr=False)
class Condition:
    """A comparison of the inputs and outputs of runs. Combine conditions with `&`, `|`, `~` and `implies`."""

    holding: Formula
    failure: Formula

    def __and__(self, other: "Condition") -> "Condition":
        return all_of([self, other])

    def __or__(self, other: "Condition") -> "Condition":
        return any_of([self, other])

    def __invert__(self) -> "Condition":
        return Condition(self.failure, self.holding)

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_TRUTH)

    def implies(self, other: "Condition") -> "Condition":
        return ~self | other

    def vnnlib(self) -> str:
        """Return the text of a VNN-LIB file that is `unsat` exactly if this holds for all inputs of its runs."""
        statement = Statement(self.failure)
        for cell in (cell for cell in statement.cells if cell.width > _MOST_CATEGORIES):
            raise TooLargeError(
                f"VNN-LIB gives each category a box on all their columns, and {cell.feature.name} has {cell.width:,}"
            )
        return statement.text({cell: cell.exact_pieces() for cell in statement.cells})

    def save(self, path: PathLike) -> None:
        """Write the VNN-LIB file that `vnnlib` returns."""
        require_replaceable(path, "a property", lambda old: old.read_bytes().startswith(HEADER.encode()))
        write_atomically(path, self.vnnlib())


def all_of(conditions: Iterable[Condition]) -> Condition:
    listed = list(conditions)
    if not all(isinstance(part, Condition) for part in listed):
        raise InputError("only conditions can be combined; put each comparison in brackets, as in (a <= 1) & (b >= 0)")
    return Condition(
        junction_of(True, (part.holding for part in listed)), junction_of(False, (part.failure for part in listed))
    )


def any_of(conditions: Iterable[Condition]) -> Condition:
    return ~all_of(~part if isinstance(part, Condition) else part for part in conditions)


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A polynomial in the inputs and outputs of runs. Comparing it gives a `Condition`."""

    factors: Factors
    constant: Fraction = Fraction(0)
    __array_ufunc__ = None  # so that NumPy's numbers leave the operation to us

    def __add__(self, other: Any) -> "Term":
        other = other if isinstance(other, Term) else Term({}, exact(other))
        factors = dict(self.factors)
        for entry, factor in other.factors.items():
            factors[entry] = factors.get(entry, Fraction(0)) + factor
        return Term(factors, self.constant + other.constant)

    def __mul__(self, other: Any) -> "Term":
        if isinstance(other, Term):
            return Term({ProductTerm(((self.factors, self.constant), (other.factors, other.constant))): Fraction(1)})
        factor = exact(other)
        return Term(
            {entry: coefficient * factor for entry, coefficient in self.factors.items()}, self.constant * factor
        )

    def __pow__(self, power: Any) -> "Term":
        if not (isinstance(power, numbers.Integral) and 1 <= int(power) <= _HIGHEST_POWER):
            raise InputError(f"a property must be polynomial: a power is a whole number from 1 to {_HIGHEST_POWER}")
        if power == 1:
            return self
        square = (root := self ** (int(power) // 2)) * root
        return square * self if power % 2 else square

    def __truediv__(self, other: Any) -> "Term":
        if isinstance(other, Term) or other == 0:
            raise InputError("a property can divide only by a number that is not zero")
        return self * (1 / exact(other))

    def __neg__(self) -> "Term":
        return self * -1

    def __sub__(self, other: Any) -> "Term":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Term":
        return -self + other

    def __abs__(self) -> "AbsoluteValue":
        return AbsoluteValue(self)

    def __ge__(self, other: Any) -> Condition:
        difference, negated = self - other, -(self - other)
        return Condition(
            Comparison(difference.factors, difference.constant, False),
            Comparison(negated.factors, negated.constant, True),
        )

    def __le__(self, other: Any) -> Condition:
        return -(self - other) >= 0

    def __gt__(self, other: Any) -> Condition:
        return ~(self <= other)

    def __lt__(self, other: Any) -> Condition:
        return ~(self >= other)

    def __eq__(self, other: Any) -> Condition:  # type: ignore[override]
        return (self >= other) & (self <= other)

    def __ne__(self, other: Any) -> Condition:  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: Any) -> Condition:
        return all_of([self, other])  # type: ignore[list-item]

    __radd__ = __add__
    __rmul__ = __mul__
    __rand__ = __or__ = __ror__ = __and__  # each is a comparison without its brackets


@dataclass(frozen=True, eq=False)
class AbsoluteValue:
    """The absolute value of a term. It can only be compared."""

    term: Term

    def __le__(self, other: Any) -> Condition:
        return (self.term <= other) & (-self.term <= other)

    def __lt__(self, other: Any) -> Condition:
        return (self.term < other) & (-self.term < other)

    def __ge__(self, other: Any) -> Condition:
        return ~(self < other)

    def __gt__(self, other: Any) -> Condition:
        return ~(self <= other)


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """A feature with categories. It can be compared with one of them, or with itself in another run."""

    name: str
    is_each: dict[Any, Condition]

    def __eq__(self, other: Any) -> Condition:  # type: ignore[override]
        if isinstance(other, Choice) and other.is_each.keys() == self.is_each.keys():
            same = any_of(chosen & other.is_each[category] for category, chosen in self.is_each.items())
            differ = any_of(chosen & ~other.is_each[category] for category, chosen in self.is_each.items())
            return Condition(same.holding, differ.holding)
        return list(self.is_each.values())[category_place(self.name, list(self.is_each), other)]

    def __ne__(self, other: Any) -> Condition:  # type: ignore[override]
        return ~(self == other)
