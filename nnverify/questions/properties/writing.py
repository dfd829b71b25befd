"""Write a condition as VNN-LIB: version 1.0 for one run, and 2.0 for several, called run1, run2 and so on."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from itertools import starmap

from nnverify.certificates.claims.property_wording import StatedFeature
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.questions.properties.cells import Cell, Piece
from nnverify.questions.properties.formulas import Inequality, Parts, ProductTerm, RunVariable

Pieces = Mapping[Cell, Sequence[Piece]]
HEADER = "; Written by nnverify. An input that satisfies this is a counterexample."
_DECIMALS = Context(prec=400, traps=[Inexact])


class Statement:
    """A property, given by the formula that a counterexample satisfies. `owners` has the first run of each cell."""

    def __init__(self, failure: Parts | Inequality) -> None:
        self.failure = Parts.of(True, [failure])
        self.runs = sorted({entry.run for entry in self.failure.entries()}, key=lambda run: run._number)
        if not self.runs:
            raise InputError("the property is about no input and no output")
        self.owners = {cell: run for run in reversed(self.runs) for cell in run._cells.values()}
        self.cells = list(dict.fromkeys(cell for run in self.runs for cell in run._cells.values()))
        models = [(run._network.sha256 or id(run._network), run._network.input_shape) for run in self.runs]
        self._firsts = [models.index(model) for model in models]

    @property
    def further_networks(self) -> dict[str, Network]:
        """The models other than the first run's, each under the name of the first run that uses it."""
        return {f"run{k + 1}": self.runs[k]._network for k in sorted(set(self._firsts)) if k}

    @property
    def features(self) -> tuple[tuple[StatedFeature, ...], ...]:
        """The features of each run, as a certificate stores them."""
        return tuple(
            tuple(
                StatedFeature(
                    name, run._columns[name], tuple(map(str, cell.feature.categories)), cell.feature.is_integer
                )
                for name, cell in run._cells.items()
            )
            for run in self.runs
        )

    def text(self, pieces: Pieces, only_premises: bool = False) -> str:
        """Return the VNN-LIB text, with each cell restricted to the union of its pieces.

        With `only_premises`, leave out the parts of the formula that mention an output.
        """
        parts = [part for part in self.failure.parts if not (only_premises and has_outputs(part))]
        asserted = [*self._ranges(pieces), *map(self._formula, parts)]
        return "\n".join([HEADER, *self._declarations(), *(f"(assert {assertion})" for assertion in asserted), ""])

    def _declarations(self) -> Iterator[str]:
        if len(self.runs) > 1:
            yield "(vnnlib-version <2.0>)"
        for k, run in enumerate(self.runs):
            sizes = {"X": run._network.input_size, "Y": run._network._real_output_size}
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

    def _ranges(self, pieces: Pieces) -> Iterator[str]:
        """Yield the constraints on the inputs. A cell that two runs share becomes an equality between them."""
        for run in self.runs:
            for feature, cell in run._cells.items():
                names, listed = [self._name(RunVariable(run, "X", k)) for k in run._columns[feature]], pieces[cell]
                yield from _box_constraints(names, listed[0] if len(listed) == 1 else cell.hull)
                if (owner := self.owners[cell]) is not run:
                    firsts = (self._name(RunVariable(owner, "X", k)) for k in owner._columns[feature])
                    yield from (f"(== {name} {first})" for name, first in zip(names, firsts))
                elif len(listed) > 1:
                    yield _listed("or", [_listed("and", list(_box_constraints(names, piece))) for piece in listed])
                elif listed[0].adds_up:
                    yield f"(== {_listed('+', names)} 1.0)"

    def _name(self, entry: RunVariable) -> str:
        if len(self.runs) == 1:
            return f"{entry.kind}_{entry.place}"
        return f"{entry.kind}{self.runs.index(entry.run) + 1}[{entry.place}]"

    def _term(self, entry: RunVariable | ProductTerm, factor: Fraction) -> str:
        if isinstance(entry, RunVariable):
            text = self._name(entry)
        else:
            sums = (
                [*starmap(self._term, factors.items()), *([_number(constant)] if constant or not factors else [])]
                for factors, constant in entry.sides
            )
            text = _listed("*", [_listed("+", parts) for parts in sums])
        return text if factor == 1 else f"(* {_number(factor)} {text})"

    def _formula(self, formula: Parts | Inequality) -> str:
        if isinstance(formula, Parts):
            return _listed("and" if formula.are_all else "or", list(map(self._formula, formula.parts)))
        sides = list[str](), list[str]()
        for entry, factor in formula.factors.items():
            product = self._term(entry, abs(factor))
            (sides[0] if factor > 0 else sides[1]).append(product)
        if constant := formula.constant:
            (sides[1] if sides[0] else sides[0]).append(_number(-constant if sides[0] else constant))
        left, right = (_listed("+", side or ["0.0"]) for side in sides)
        return f"({'>' if formula.is_strict else '>='} {left} {right})"


def has_outputs(formula: Parts | Inequality) -> bool:
    return any(entry.kind == "Y" for entry in Parts.of(True, [formula]).entries())


def _listed(head: str, parts: list[str]) -> str:
    """Return the S-expression `(head parts...)`, or the part itself if there is only one."""
    return parts[0] if len(parts) == 1 else f"({' '.join([head, *parts])})"


def _box_constraints(names: list[str], piece: Piece) -> Iterator[str]:
    for name, low, high in zip(names, piece.lower, piece.upper):
        yield from (f"(>= {name} {_number(low)})", f"(<= {name} {_number(high)})")


def _number(value: Fraction) -> str:
    """Write a number exactly: as a decimal if it has a finite one, and otherwise as a quotient."""
    if value.denominator == 1:
        return f"{value.numerator}.0"
    try:
        text = f"{_DECIMALS.divide(Decimal(value.numerator), Decimal(value.denominator)):f}"
    except Inexact:
        return f"(/ {value.numerator}.0 {value.denominator}.0)"
    return text if "." in text else f"{text}.0"
