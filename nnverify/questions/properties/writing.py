"""Write a condition as VNN-LIB: version 1.0 for one run, and 2.0 for several, called run1, run2 and so on.

A search needs the same condition on one set of pieces after another. So the condition is printed and parsed once, the
constraints of the pieces are built beside it, and the whole text is printed only for a certificate.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from functools import cache, cached_property
from itertools import starmap
from typing import Any, Literal

from nnverify.certificates.claims.properties import PropertyClaim
from nnverify.certificates.claims.property_wording import StatedFeature
from nnverify.errors import InputError, TooLargeError
from nnverify.memory import without_collection
from nnverify.network.graph import Network
from nnverify.questions.properties.cells import Cell, Piece
from nnverify.questions.properties.formulas import ProductTerm, RunVariable, has_outputs, junction_of, variables_of
from nnverify.readers.properties.declarations import Variable
from nnverify.readers.properties.vnnlib import (
    MAX_DISJUNCTS,
    Comparison,
    Formula,
    Junction,
    Property,
    most_disjuncts,
    parse_property,
)

Pieces = Mapping[Cell, Sequence[Piece]]
HEADER = "; Written by nnverify. An input that satisfies this is a counterexample."
_TOO_MANY_WAYS = f"the property can fail in more than {MAX_DISJUNCTS:,} ways; prove its parts one by one"
_DECIMALS = Context(prec=400, traps=[Inexact])


class Statement:
    """A property, given by the formula that a counterexample satisfies. `owners` has the first run of each cell."""

    def __init__(self, failure: Formula) -> None:
        self.failure = junction_of(True, [failure])
        self.runs = sorted({entry.run for entry in variables_of(self.failure)}, key=lambda run: run.number)
        if not self.runs:
            raise InputError("the property is about no input and no output")
        self.owners = {cell: run for run in reversed(self.runs) for cell in run.cells.values()}
        self.cells = list(dict.fromkeys(cell for run in self.runs for cell in run.cells.values()))
        models = [(run.network.sha256 or id(run.network), run.network.input_shape) for run in self.runs]
        self._firsts = [models.index(model) for model in models]

    @property
    def further_networks(self) -> dict[str, Network]:
        """The models other than the first run's, each under the name of the first run that uses it."""
        return {f"run{k + 1}": self.runs[k].network for k in sorted(set(self._firsts)) if k}

    @property
    def features(self) -> tuple[tuple[StatedFeature, ...], ...]:
        """The features of each run, as a certificate stores them."""
        return tuple(
            tuple(
                StatedFeature(
                    name, run.columns[name], tuple(map(str, cell.feature.categories)), cell.feature.is_integer
                )
                for name, cell in run.cells.items()
            )
            for run in self.runs
        )

    def claim(self, pieces: Pieces, verdict: Literal["sat", "unsat"]) -> PropertyClaim:
        hashes = tuple((name, other.sha256) for name, other in self.further_networks.items())
        return PropertyClaim(self.text(pieces), verdict, hashes, self.features)

    def text(self, pieces: Pieces) -> str:
        """Return the VNN-LIB text, with each cell restricted to the union of its pieces."""
        asserted = [
            *map(self._formula, self._ranges(pieces)),
            *self._equalities(),
            *map(self._formula, self.failure.parts),
        ]
        return "\n".join([HEADER, *self._declarations(), *(f"(assert {assertion})" for assertion in asserted), ""])

    @without_collection()
    def on(self, pieces: Pieces, only_premises: bool = False) -> Property:
        """Return what parsing the `text` would, but with an empty text.

        With `only_premises`, leave out the parts of the formula that mention an output.
        """
        parts = self._parsed.formula.parts
        if only_premises:
            start = len(parts) - len(self.failure.parts)
            parts = (
                *parts[:start],
                *(part for part, given in zip(parts[start:], self.failure.parts) if not has_outputs(given)),
            )
        formula = Junction(True, (*self._ranges(pieces), *parts))
        if formula.disjuncts > MAX_DISJUNCTS and formula.disjuncts > most_disjuncts(self.text(pieces)):
            raise TooLargeError(_TOO_MANY_WAYS)
        return replace(self._parsed, text="", formula=formula)

    @cached_property
    def _parsed(self) -> Property:
        try:
            return parse_property(self.text({}), "the property")
        except TooLargeError:  # its message names a line of a text that the user never saw
            raise TooLargeError(_TOO_MANY_WAYS) from None

    def _declarations(self) -> Iterator[str]:
        if len(self.runs) > 1:
            yield "(vnnlib-version <2.0>)"
        for k, run in enumerate(self.runs):
            sizes = {"X": run.network.input_size, "Y": run.network._real_output_size}
            if len(self.runs) == 1:
                yield from (f"(declare-const {kind}_{j} Real)" for kind, size in sizes.items() for j in range(size))
            else:
                same = "" if self._firsts[k] == k else f" (equal-to run{self._firsts[k] + 1})"
                tensors = f"(declare-input X{k + 1} Real [{sizes['X']}]) (declare-output Y{k + 1} Real [{sizes['Y']}])"
                yield f"(declare-network run{k + 1}{same} {tensors})"
        names = [
            label
            for _, label in sorted(
                pair for feature in self.features[0] for pair in zip(feature.columns, feature.labels)
            )
        ]
        yield f"; The inputs are {' '.join(', '.join(names).split())}."

    def _ranges(self, pieces: Pieces) -> Iterator[Formula]:
        """Yield the constraints of the pieces, on the inputs of all runs as one vector."""

        @cache  # the boxes share most of their bounds, and a search converts each distinct one once
        def bound(k: int, sign: int, end: Fraction) -> Comparison:
            return Comparison({("X", k): Fraction(sign)}, -sign * end, strict=False)

        def box(columns: Sequence[int], piece: Piece) -> tuple[Comparison, ...]:
            ends = zip(columns, piece.lower, piece.upper)
            return tuple(side for k, low, high in ends for side in (bound(k, 1, low), bound(k, -1, high)))

        for run in self.runs if pieces else ():
            for name, cell in run.cells.items():
                columns, listed = self._inputs(run, name), pieces[cell]
                yield from box(columns, listed[0] if len(listed) == 1 else cell.hull)
                if self.owners[cell] is run and len(listed) > 1:
                    yield Junction(False, tuple(Junction(True, box(columns, piece)) for piece in listed))
                elif self.owners[cell] is run and listed[0].adds_up:
                    for sign in map(Fraction, (1, -1)):
                        yield Comparison({("X", k): sign for k in columns}, -sign, strict=False)

    def _equalities(self) -> Iterator[str]:
        """Yield the constraints that runs which share a cell have the same value there."""
        for run in self.runs:
            for name, cell in run.cells.items():
                if (owner := self.owners[cell]) is not run:
                    pairs = zip(self._inputs(run, name), self._inputs(owner, name))
                    yield from (f"(== {self._input_names[k]} {self._input_names[first]})" for k, first in pairs)

    def _inputs(self, run: Any, feature: str) -> list[int]:
        """Return the places of a run's feature among the inputs of all runs."""
        start = sum(earlier.network.input_size for earlier in self.runs[: self.runs.index(run)])
        return [start + k for k in run.columns[feature]]

    @cached_property
    def _input_names(self) -> list[str]:
        return [self._name(RunVariable(run, "X", k)) for run in self.runs for k in range(run.network.input_size)]

    def _name(self, entry: RunVariable) -> str:
        if len(self.runs) == 1:
            return f"{entry.kind}_{entry.place}"
        return f"{entry.kind}{self.runs.index(entry.run) + 1}[{entry.place}]"

    def _term(self, entry: RunVariable | ProductTerm | Variable, factor: Fraction) -> str:
        if isinstance(entry, ProductTerm):
            sums = (
                [*starmap(self._term, factors.items()), *([_number(constant)] if constant or not factors else [])]
                for factors, constant in entry.sides
            )
            text = _listed("*", [_listed("+", parts) for parts in sums])
        else:
            text = self._name(entry) if isinstance(entry, RunVariable) else self._input_names[entry[1]]
        return text if factor == 1 else f"(* {_number(factor)} {text})"

    def _formula(self, formula: Formula) -> str:
        if isinstance(formula, Junction):
            return _listed("and" if formula.every else "or", list(map(self._formula, formula.parts)))
        sign = 1 if any(factor > 0 for factor in formula.terms.values()) else -1  # so that the left side has a term
        left = [self._term(entry, abs(factor)) for entry, factor in formula.terms.items() if sign * factor > 0]
        right = [self._term(entry, abs(factor)) for entry, factor in formula.terms.items() if sign * factor <= 0]
        right += [_number(-sign * formula.constant)] if formula.constant or not right else []
        relation = (">" if sign > 0 else "<") + ("" if formula.strict else "=")
        return f"({relation} {_listed('+', left or ['0.0'])} {_listed('+', right)})"


def _listed(head: str, parts: list[str]) -> str:
    """Return the S-expression `(head parts...)`, or the part itself if there is only one."""
    return parts[0] if len(parts) == 1 else f"({' '.join([head, *parts])})"


def _number(value: Fraction) -> str:
    """Write a number exactly: as a decimal if it has a finite one, and otherwise as a quotient."""
    if value.denominator == 1:
        return f"{value.numerator}.0"
    try:
        text = f"{_DECIMALS.divide(Decimal(value.numerator), Decimal(value.denominator)):f}"
    except Inexact:
        return f"(/ {value.numerator}.0 {value.denominator}.0)"
    return text if "." in text else f"{text}.0"
