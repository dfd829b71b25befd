"""What a condition is made of."""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nnverify.errors import InputError


class Entry(NamedTuple):
    """An input ("X") or an output ("Y") of a run."""

    run: Any
    kind: str
    place: int


@dataclass(frozen=True, eq=False)
class Product:
    """Of two sums, each with its constant."""

    sides: tuple[tuple["Factors", Fraction], ...]


Factors = dict[Entry | Product, Fraction]


def _entries(factors: Factors) -> Iterator[Entry]:
    for own in factors:
        yield from [own] if isinstance(own, Entry) else (entry for side, _ in own.sides for entry in _entries(side))


@dataclass(frozen=True, eq=False)
class Inequality:
    """The sum is positive if `is_strict`, and else not negative."""

    factors: Factors
    constant: Fraction
    is_strict: bool


@dataclass(frozen=True, eq=False)
class Parts:
    """All of them, or any."""

    are_all: bool
    parts: tuple["Parts | Inequality", ...]

    @classmethod
    def of(cls, are_all: bool, parts: Iterable["Parts | Inequality"]) -> "Parts":
        flat = (own.parts if isinstance(own, Parts) and own.are_all == are_all else (own,) for own in parts)
        return cls(are_all, tuple(part for own in flat for part in own))

    @property
    def disjuncts(self) -> int:
        """How many conjunctions its normal form has."""
        counts = (part.disjuncts if isinstance(part, Parts) else 1 for part in self.parts)
        return math.prod(counts) if self.are_all else sum(counts)

    def entries(self) -> Iterator[Entry]:
        for part in self.parts:
            yield from part.entries() if isinstance(part, Parts) else _entries(part.factors)


def exact(number: Any, what: str = "a term") -> Fraction:
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if isinstance(number, numbers.Real) and np.isfinite(float(number)):
        return Fraction(repr(float(number)))
    raise InputError(f"{what} needs a finite number, not {number!r}")
