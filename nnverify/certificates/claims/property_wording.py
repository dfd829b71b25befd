"""Put a property of `prove`, `fair` or `equivalent` into words. Only the names are stored; all else is read from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.readers.properties.vnnlib import Comparison, Formula, Linear, Property
from nnverify.spec.assertions import Assertions
from nnverify.spec.boxes import End, ExactBox
from nnverify.spec.two_runs import apart, changes_class, changes_side

_LONGEST = 4000  # characters of a list or a formula


@dataclass(frozen=True)
class StatedFeature:
    """What the user called these inputs of a run. With `categories`, there is one input for each."""

    name: str
    columns: tuple[int, ...]
    categories: tuple[str, ...] = ()
    is_integer: bool = False

    def __post_init__(self) -> None:
        if len(self.columns) != (len(self.categories) or 1):
            raise ValueError("it does not have one input for each category")

    @property
    def labels(self) -> list[str]:
        names = [f"{self.name}_{category}" for category in self.categories] or [self.name]
        return [name if name.isprintable() else repr(name) for name in names]


class Wording:
    """The words for a property about the inputs and the outputs of the `runs`, which have these `features`."""

    def __init__(self, spec: Property, runs: Sequence[Network], features: Sequence[Sequence[StatedFeature]]) -> None:
        self.spec, self.runs, self.features, self.assertions = spec, runs, features, Assertions.of(spec)
        self.names = dict[tuple[str, int], str]()
        inputs = outputs = 0
        for number, (network, stated) in enumerate(zip(runs, features, strict=True)):
            labels = sorted(pair for feature in stated for pair in zip(feature.columns, feature.labels))
            known = [name for feature in network.features for name in feature.columns if name.isprintable()]
            is_renamed = not number and len(known) == len(labels) and known != [label for _, label in labels]
            if is_renamed or [k for k, _ in labels] != list(range(network.input_size)):
                raise Rejected(f"its features are not the inputs of {network.name}")
            place = f" in run {number + 1}" * (len(runs) > 1)
            self.names |= {("X", inputs + k): label + place for k, label in labels}
            self.names |= {("Y", outputs + k): _output(network, k) + place for k in range(network._real_output_size)}
            inputs, outputs = inputs + network.input_size, outputs + network._real_output_size

    def of_violation(self, witness: Sequence[float | Fraction], is_rounded: bool) -> str:
        values = (f"{self.names['X', k]} = {float(value)!r}" for k, value in enumerate(witness))
        rest = _listed(map(self._formula, self.assertions.rest), " and ")
        return f"violated: {'near' if is_rounded else 'at'} {_listed(values, ', ')}" + f", it has {rest}" * bool(rest)

    def of_proof(self) -> str:
        assertions = self.assertions
        choices, equal = list(assertions.choices), set(assertions.equal)
        ranges = _listed(list(self._ranges(choices, equal)), "; ")
        premises = [f"{self.names['X', low]} = {self.names['X', high]}" for low, high in sorted(equal)]
        premises += [f"({_listed(map(self._box, boxes), ' or ')})" for boxes in choices]
        agreement = self._agreement(assertions.rest[-1]) if assertions.rest and len(self.runs) == 2 else ""
        premises += map(self._formula, assertions.rest[:-1] if agreement else assertions.rest)
        stated = _listed(premises, " and ")
        if agreement:
            return f"holds: the two runs {agreement}, on all inputs with {ranges}" + f"; and {stated}" * bool(stated)
        return f"holds: there is no input with {ranges}" + f"; that has {stated}" * bool(stated)

    def _agreement(self, failure: Formula) -> str:
        network, count = self.runs[0], self.runs[0]._real_output_size
        if count != self.runs[1]._real_output_size:
            return ""
        if found := apart(failure, count):
            outputs = "outputs" if len(found[0]) == count else ", ".join(_output(network, k) for k in found[0])
            is_class_kept = (
                found == (list(range(count)), 0) and (count > 1 or network.final) and not network.not_a_classifier
            )
            return f"have {outputs} within {_number(found[1])} of each other" + ", and so the same class" * bool(
                is_class_kept
            )
        if changes_class(failure, count):
            return "have the same class, that of the first of their largest outputs"
        if changes_side(failure, count):
            return f"have the same {'class' if count == 1 else 'labels'}, by whether an output is above 0.5"
        return ""

    def _ranges(self, choices: list[list[ExactBox]], equal: set[tuple[int, int]]) -> Iterator[str]:
        """Describe the values of each feature, and remove what was described from `choices` and `equal`."""
        firsts, start = dict[str, tuple[list[int], str]](), 0
        for number, (network, stated) in enumerate(zip(self.runs, self.features)):
            shared = []
            for feature in stated:
                name, columns = repr(feature.name)[1:-1], [start + k for k in feature.columns]
                fitting = (boxes for boxes in choices if all({k for k, _ in box} <= set(columns) for box in boxes))
                if boxes := next(fitting, None):
                    choices.remove(boxes)
                values = _values(feature, columns, [self.assertions.narrowed(box, columns) for box in boxes or [{}]])
                first_columns, first_values = firsts.setdefault(name, (columns, values))
                pairs = set(zip(first_columns, columns))
                if number and pairs <= equal and values == first_values:
                    equal -= pairs
                    shared.append(name)
                else:
                    place = f" in run {number + 1}" * (len(self.runs) > 1)
                    yield f"{name} ({columns_text(feature.columns)}){place} {values}"
            if shared:
                names = "all features" if len(shared) == len(stated) else "the other features"
                yield f"{names} in run {number + 1} as in run 1"
            start += network.input_size

    def _box(self, box: ExactBox) -> str:
        signs = {(1, True): "<=", (1, False): "<", (-1, True): ">=", (-1, False): ">"}
        ends = (
            f"{self.names['X', k]} {signs[s, end.is_closed]} {_number(s * end.value)}" for (k, s), end in box.items()
        )
        return _listed(ends, " and ")

    def _formula(self, formula: Formula) -> str:
        if not isinstance(formula, Comparison):
            text = _listed(map(self._formula, formula.parts), " and " if formula.every else " or ")
            return text if len(formula.parts) == 1 else f"({text or str(formula.every).lower()})"
        sign = -1 if all(factor < 0 for factor in formula.terms.values()) else 1
        relation = (">" if sign > 0 else "<") + "=" * (not formula.strict)
        return f"{self._sum(formula.terms, sign)} {relation} {_number(-sign * formula.constant)}"

    def _sum(self, terms: Linear, sign: int = 1) -> str:
        words = []
        for (kind, k), factor in sorted(terms.items(), key=lambda term: sign * term[1] < 0):
            size, name = _number(abs(factor)), self.names.get((kind, k), "")
            if kind == "P":
                sides = next(sides for place, *sides in self.spec.declared.products.values() if place == k)
                name = " * ".join(f"({self._sum(side)})" for side in sides)
            product = f"{size} * {name}".removeprefix("1 * ") if name else size
            words.append(f"{'-' if sign * factor < 0 else '+'} {product}")
        return _listed(words, " ").removeprefix("+ ") or "0"


def columns_text(columns: Sequence[int]) -> str:
    if len(columns) > 2 and list(columns) == list(range(columns[0], columns[-1] + 1)):
        return f"inputs {columns[0]} to {columns[-1]}"
    return f"input{'s' * (len(columns) > 1)} {', '.join(map(str, columns))}"


def _values(feature: StatedFeature, columns: list[int], boxes: list[ExactBox]) -> str:
    """Describe the values of a feature that lie in any of these boxes."""

    def has(box: ExactBox, k: int, value: int) -> bool:
        return all(End(Fraction(sign * value), True) <= box[k, sign] for sign in (-1, 1))

    if feature.categories:
        covered = set[int]()
        for box in boxes:
            needed = [k for k in columns if not has(box, k, 0)]
            covered.update(k for k in needed or columns if len(needed) <= 1 and has(box, k, 1))
        return f"among {_listed((repr(name) for name, k in zip(feature.categories, columns) if k in covered), ', ')}"
    spans = list[list[End]]()
    for low, high in ((box[columns[0], -1], box[columns[0], 1]) for box in boxes):
        follows = spans and low.is_closed and spans[-1][1] == End(-low.value - 1, True) and low.value.denominator == 1
        if feature.is_integer and follows and high >= spans[-1][1]:
            spans[-1][1] = high
        else:
            spans.append([low, high])
    texts = (
        f"{'(['[low.is_closed]}{_number(-low.value)}, {_number(high.value)}{')]'[high.is_closed]}"
        for low, high in spans
    )
    return f"{'whole and ' * feature.is_integer}in {_listed(texts, ' or ')}"


def _output(network: Network, k: int) -> str:
    return f"the output of class {network.classes[k]!r}" if network.classes else f"output {k}"


def _number(value: Fraction) -> str:
    """Write a decimal if that is exact, and otherwise a fraction."""
    text = repr(float(value)).removesuffix(".0")
    return text if Fraction(text) == value else str(value)


def _listed(texts: Iterable[str], separator: str) -> str:
    kept, length = list[str](), 0
    for text in texts:
        if length > _LONGEST:
            return separator.join([*kept, "... (the rest is too long to print)"])
        kept.append(text)
        length += len(text) + len(separator)
    return separator.join(kept)
