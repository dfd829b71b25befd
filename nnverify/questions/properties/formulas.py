"""The formulas behind a condition: polynomial inequalities, and their conjunctions and disjunctions."""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nnverify.errors import InputError


class RunVariable(NamedTuple):
    """An input ("X") or an output ("Y") of a run."""

    run: Any
    kind: str
    place: int


@dataclass(frozen=True, eq=False)
class ProductTerm:
    """The product of two sums, each given by its coefficients and its constant."""

    sides: tuple[tuple["Factors", Fraction], ...]


Factors = dict[RunVariable | ProductTerm, Fraction]


def _entries(factors: Factors) -> Iterator[RunVariable]:
    for term in factors:
        yield from (
            [term] if isinstance(term, RunVariable) else (entry for side, _ in term.sides for entry in _entries(side))
        )


@dataclass(frozen=True, eq=False)
class Inequality:
    """The inequality `sum + constant > 0`, or `>= 0` unless it `is_strict`. `factors` are the sum's coefficients."""

    factors: Factors
    constant: Fraction
    is_strict: bool


@dataclass(frozen=True, eq=False)
class Parts:
    """A conjunction of formulas if `are_all`, and otherwise a disjunction."""

    are_all: bool
    parts: tuple["Parts | Inequality", ...]

    @classmethod
    def of(cls, are_all: bool, parts: Iterable["Parts | Inequality"]) -> "Parts":
        """Join the parts, and flatten those that have the same connective."""
        flat = (part.parts if isinstance(part, Parts) and part.are_all == are_all else (part,) for part in parts)
        return cls(are_all, tuple(part for group in flat for part in group))

    @property
    def disjuncts(self) -> int:
        """The number of conjunctions in its disjunctive normal form."""
        counts = (part.disjuncts if isinstance(part, Parts) else 1 for part in self.parts)
        return math.prod(counts) if self.are_all else sum(counts)

    def entries(self) -> Iterator[RunVariable]:
        for part in self.parts:
            yield from part.entries() if isinstance(part, Parts) else _entries(part.factors)


def exact(number: Any, what: str = "a term") -> Fraction:
    """Return a finite number as a fraction. A float counts as the decimal that it prints as."""
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if isinstance(number, numbers.Real) and np.isfinite(float(number)):
        return Fraction(repr(float(number)))
    raise InputError(f"{what} needs a finite number, not {number!r}")
