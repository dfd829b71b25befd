"""The assertions of a property, sorted by what they say. So they can be printed, and compared with another's."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from nnverify.readers.properties.vnnlib import Comparison, Formula, Junction, Property
from nnverify.spec.boxes import ExactBox, restrict, without_box


def shape_of(formula: Formula) -> Hashable:
    """Return a value that two formulas share if they differ only in the order and the nesting of their parts."""
    if isinstance(formula, Comparison):
        return frozenset(formula.terms.items()), formula.constant, formula.strict
    return joined(formula.every, map(shape_of, formula.parts))


def joined(every: bool, shapes: Iterable[Hashable]) -> Hashable:
    """Return the shape of all, or of any, of the formulas with these shapes."""
    parts = set[Hashable]()
    for shape in shapes:
        parts.update(shape[1] if isinstance(shape, tuple) and shape[0] is every else [shape])
    return parts.pop() if len(parts) == 1 else (every, frozenset(parts))


@dataclass
class Assertions:
    """The assertions of a property, by kind.

    The inputs lie in the `box`, and in one box of each of the `choices`. Some are `equal`, and the `rest` holds.
    """

    box: ExactBox = field(default_factory=dict)
    choices: list[list[ExactBox]] = field(default_factory=list)
    equal: set[tuple[int, int]] = field(default_factory=set)
    rest: list[Formula] = field(default_factory=list)

    @classmethod
    def of(cls, spec: Property) -> "Assertions":
        found = cls()
        found._add(spec.formula)
        return found

    def _add(self, formula: Formula) -> None:
        if isinstance(formula, Comparison):
            self.rest += without_box([formula], self.box)
        elif pair := _equal_inputs(formula):
            self.equal.add(pair)
        elif formula.every:
            for part in formula.parts:
                self._add(part)
        elif all(boxes := list(map(_as_box, formula.parts))) and boxes:
            self.choices.append(boxes)
        else:
            self.rest.append(formula)

    def imply(self, others: "Assertions") -> bool:
        """Return whether each of the others plainly follows from one of these."""
        if not (others.equal <= self.equal and set(map(shape_of, others.rest)) <= set(map(shape_of, self.rest))):
            return False
        options = [[ExactBox()], *self.choices]
        return all(any(self._lie_in(boxes, wider) for boxes in options) for wider in ([others.box], *others.choices))

    def _lie_in(self, boxes: list[ExactBox], wider: list[ExactBox]) -> bool:
        def lies_in(box: ExactBox, other: ExactBox) -> bool:
            return all(
                any(side in known and known[side] <= end for known in (box, self.box)) for side, end in other.items()
            )

        return boxes == wider or all(any(lies_in(box, other) for other in wider) for box in boxes)

    def narrowed(self, piece: ExactBox, columns: Iterable[int]) -> ExactBox:
        """Return the bounds of these inputs in the intersection of the box and the piece."""
        box = {(k, sign): self.box[k, sign] for k in columns for sign in (-1, 1) if (k, sign) in self.box}
        for side, end in piece.items():
            restrict(box, side, end)
        return box


def _as_box(formula: Formula) -> ExactBox:
    """Return the box that the formula describes, or an empty one if it says anything else."""
    box, parts = ExactBox(), formula.parts if isinstance(formula, Junction) and formula.every else (formula,)
    comparisons = [part for part in parts if isinstance(part, Comparison)]
    return box if len(comparisons) == len(parts) and not without_box(comparisons, box) else {}


def _equal_inputs(formula: Junction) -> tuple[int, int] | None:
    """Return the two inputs, if the formula says that they are equal."""
    if len(formula.parts) != 2 or not isinstance(first := formula.parts[0], Comparison):
        return None
    if [kind for kind, _ in first.terms] != ["X", "X"] or sum(first.terms.values()) != 0:
        return None
    sides = (
        Comparison({key: sign * value for key, value in first.terms.items()}, 0 * first.constant, False)
        for sign in (1, -1)
    )
    low, high = sorted(k for _, k in first.terms)
    return (low, high) if shape_of(formula) == joined(True, map(shape_of, sides)) else None
