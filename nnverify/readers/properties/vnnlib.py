"""Read VNN-LIB 1.0 and 2.0. Numbers stay exact fractions."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from nnverify.errors import TooLargeError, quoted
from nnverify.memory import without_collection
from nnverify.names import PathLike
from nnverify.readers.files import errors_after, read_text
from nnverify.readers.properties.declarations import Declarations, Variable
from nnverify.readers.properties.syntax import SyntaxNode, commands

MAX_DISJUNCTS = 10_000  # unless the file itself lists more
_SHORTEST_DISJUNCT = 10  # characters
MAX_BYTES = 2**28
_NUMBER = re.compile(r"[-+]?(\d{1,400}\.?\d{0,1200}|\.\d{1,1200})([eE][-+]?\d{1,3})?", re.ASCII)
_SHORT_DECIMAL = re.compile(r"(-?\d{1,40})\.(\d{0,40})", re.ASCII)
_UNITS = {1: Fraction(1), -1: Fraction(-1)}
_VERSION = re.compile(r"<2\.\d+>")
_SIGNS = {"<=": [-1], "<": [-1], ">=": [1], ">": [1], "=": [1, -1], "==": [1, -1]}  # of left minus right
_LARGEST, _MOST_BITS = 10**60, 10_000
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")

_ONE: Variable = ("", 0)
Linear = dict[Variable, Fraction]
Values = Sequence[Fraction] | Mapping[int, Fraction]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The condition that `constant` plus the sum of the terms is positive if `strict`, and otherwise not negative."""

    terms: dict[Any, Fraction]  # by `Variable`; in a condition that is written in Python, by the variables of its runs
    constant: Fraction
    strict: bool
    line: int = 0

    def holds(self, test: "Test") -> bool:
        return test(self)

    def holds_at(self, inputs: Values, outputs: Values) -> bool:
        values = {"X": inputs, "Y": outputs}
        total = self.constant + sum(factor * values[kind][k] for (kind, k), factor in self.terms.items())
        return total > 0 if self.strict else total >= 0

    def comparisons(self) -> Iterator["Comparison"]:
        yield self

    @property
    def disjuncts(self) -> int:
        return 1


@dataclass(frozen=True, eq=False)
class Junction:
    """A conjunction of the parts if `every`, and otherwise a disjunction."""

    every: bool
    parts: tuple["Junction | Comparison", ...]

    def holds(self, test: "Test") -> bool:
        results = (part.holds(test) for part in self.parts)
        return all(results) if self.every else any(results)

    def comparisons(self) -> Iterator[Comparison]:
        """Iterate over the comparisons in the formula, each of them once."""
        return iter(self._distinct)

    @cached_property
    def _distinct(self) -> dict[Comparison, None]:
        found = dict[Comparison, None]()
        for part in self.parts:
            if isinstance(part, Junction):
                found |= part._distinct
            else:
                found[part] = None
        return found

    @cached_property
    def disjuncts(self) -> int:
        """The number of disjuncts in the normal form. Counting stops once it is past any limit."""
        count = 1 if self.every else 0
        for part in self.parts:
            count = min(count * part.disjuncts if self.every else count + part.disjuncts, MAX_BYTES)
        return count


Test = Callable[[Comparison], bool]
Formula = Junction | Comparison


@dataclass(frozen=True)
class Property:
    """A parsed property. Its formula is what a counterexample satisfies."""

    name: str
    text: str
    formula: Junction
    declared: Declarations


def read_property(source: PathLike) -> Property:
    """Read a property from its path, or from its text."""
    if isinstance(source, str) and "(declare-" in source:
        return parse_property(source, "the given text")
    return parse_property(read_text(source, MAX_BYTES), str(source))


def most_disjuncts(text: str) -> int:
    """Return how many disjuncts the normal form of a property with this text may have."""
    return max(MAX_DISJUNCTS, len(text) // _SHORTEST_DISJUNCT)


@without_collection()
def parse_property(text: str, name: str) -> Property:
    declared = Declarations()
    assertions, count = [], 1
    limit = most_disjuncts(text)
    with errors_after(f"{name},"):
        for command in commands(text):
            if command.head == "vnnlib-version":
                if len(command.items) != 2 or not _VERSION.fullmatch(command.items[1].word):
                    raise command.fault("only VNN-LIB 1.0 and 2 are read")
            elif command.head == "declare-network":
                declared.declare_network(command)
            elif command.head in ("declare-const", "declare-fun"):
                declared.declare_single(command)
            elif command.head == "assert" and len(command.items) == 2:
                assertions.append(_formula(command.items[1], declared, negated=False))
                if (count := count * assertions[-1].disjuncts) > limit:
                    raise TooLargeError(f"line {command.line}: the property is past the limit of {limit:,} disjuncts")
            elif command.head not in _IGNORED:
                raise command.fault(f"expected (declare-const ...) or (assert formula), found {quoted(command.head)}")
    return Property(name, text, Junction(True, tuple(assertions)), declared)


def _formula(node: SyntaxNode, declared: Declarations, negated: bool) -> Formula:
    if node.meaning is not None and not negated:
        return node.meaning
    head, rest = node.head, node.items[1:]
    if node.word in ("true", "false"):
        return Junction((node.word == "true") != negated, ())
    if head in ("and", "or"):
        return Junction((head == "and") != negated, tuple([_formula(item, declared, negated) for item in rest]))
    if head == "not" and len(rest) == 1:
        return _formula(rest[0], declared, not negated)
    if head == "!=" and len(rest) == 2:
        head, negated = "=", not negated
    if head not in _SIGNS or len(rest) < 2:
        raise node.fault(f"expected and, or, not, or a comparison of two terms, found {quoted(head or node.word)}")
    if len(rest) == 2 and len(_SIGNS[head]) == 1 and (plain := _plain_bound(node, declared, negated)):
        node.meaning = None if negated else plain
        return plain
    sides = [_linear(item, declared) for item in rest]
    parts = []
    for left, right in itertools.pairwise(sides):
        for sign in _SIGNS[head]:
            factor = -sign if negated else sign
            terms = _sum([_scaled(left, factor), _scaled(right, -factor)])
            constant = terms.pop(_ONE, Fraction(0))
            parts.append(Comparison(terms, constant, (head in ("<", ">")) != negated, node.line))
    return parts[0] if len(parts) == 1 else Junction(not negated, tuple(parts))


def _plain_bound(node: SyntaxNode, declared: Declarations, negated: bool) -> Comparison | None:
    """Read a comparison of a variable with a short decimal, or return None.

    Large files hold little else, so this skips the arithmetic on terms.
    """
    relation, left, right = (item.word for item in node.items)
    if not (number := _SHORT_DECIMAL.fullmatch(right)) or (variable := declared.find(left)) is None:
        return None
    (sign,) = _SIGNS[relation]
    sign = -sign if negated else sign
    constant = Fraction(-sign * int(number[1] + number[2]), 10 ** len(number[2]))
    return Comparison({variable: _UNITS[sign]}, constant, (relation in ("<", ">")) != negated, node.line)


def _scaled(terms: Linear, factor: Fraction | int) -> Linear:
    return {variable: value * factor for variable, value in terms.items() if factor}


def _sum(parts: list[Linear]) -> Linear:
    total: Linear = {}
    for part in parts:
        for variable, value in part.items():
            total[variable] = total[variable] + value if variable in total else value
    return {variable: value for variable, value in total.items() if value}


def _linear(node: SyntaxNode, declared: Declarations) -> Linear:
    if _NUMBER.fullmatch(node.word):
        return _checked(node, {_ONE: Fraction(node.word)})
    if node.word:
        if (variable := declared.find(node.word.removeprefix("-"))) is None:
            raise node.fault(f"{quoted(node.word)} is neither a number nor a declared variable")
        return {variable: Fraction(-1 if node.word[0] == "-" else 1)}
    if node.head not in ("+", "-", "*", "/") or len(node.items) < 2:
        raise node.fault(f"expected a term with +, -, * or /, found {quoted(node.head)}")
    first, *rest = [_linear(item, declared) for item in node.items[1:]]
    if node.head == "+":
        return _checked(node, _sum([first, *rest]))
    if node.head == "-":
        return _checked(node, _sum([first, *(_scaled(part, -1) for part in rest)]) if rest else _scaled(first, -1))
    for part in rest:
        if node.head == "*" and set(first) <= {_ONE}:
            first, part = part, first
        if not set(part) <= {_ONE}:
            if node.head == "/":
                raise node.fault("the term is no polynomial: it divides by a variable")
            key = frozenset(frozenset(side.items()) for side in (first, part))
            first = {("P", declared.products.setdefault(key, (len(declared.products), first, part))[0]): Fraction(1)}
            continue
        factor = part.get(_ONE, Fraction(0))
        if node.head == "/" and not factor:
            raise node.fault("the term divides by zero")
        first = _checked(node, _scaled(first, factor if node.head == "*" else 1 / factor))
    return first


def _checked(node: SyntaxNode, terms: Linear) -> Linear:
    if any(
        abs(value.numerator) > _LARGEST * value.denominator or value.denominator.bit_length() > _MOST_BITS
        for value in terms.values()
    ):
        raise node.fault("a number is above the limit of 1e60, or has too many digits")
    return terms
