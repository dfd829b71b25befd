"""The variables of a condition. Its formula is that of the VNN-LIB reader, with these in its terms."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nnverify.errors import InputError
from nnverify.readers.properties.vnnlib import Formula, Junction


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


def _variables_in(factors: Factors) -> Iterator[RunVariable]:
    for term in factors:
        if isinstance(term, RunVariable):
            yield term
        else:
            yield from (variable for side, _ in term.sides for variable in _variables_in(side))


def variables_of(formula: Formula) -> Iterator[RunVariable]:
    return (variable for comparison in formula.comparisons() for variable in _variables_in(comparison.terms))


def has_outputs(formula: Formula) -> bool:
    return any(variable.kind == "Y" for variable in variables_of(formula))


def junction_of(every: bool, parts: Iterable[Formula]) -> Junction:
    """Join the parts, and flatten those that have the same connective."""
    flat = (part.parts if isinstance(part, Junction) and part.every == every else (part,) for part in parts)
    return Junction(every, tuple(part for group in flat for part in group))


def exact(number: Any, what: str = "a term") -> Fraction:
    """Return a finite number as a fraction. A float counts as the decimal that it prints as."""
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if isinstance(number, numbers.Real) and np.isfinite(float(number)):
        return Fraction(repr(float(number)))
    raise InputError(f"{what} needs a finite number, not {number!r}")
