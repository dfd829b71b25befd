"""One application of a model to an unknown input."""

import copy
import itertools
from dataclasses import replace
from fractions import Fraction
from typing import Any

from nnverify.analyses.properties.cells import Cell, cells_of, unknown_feature
from nnverify.analyses.properties.expressions import Choice, Condition, Term, all_of
from nnverify.analyses.properties.formulas import Entry
from nnverify.certificates.claims.quantities import output_number
from nnverify.errors import InputError
from nnverify.readers.models.load import InputShape, load

_numbers = itertools.count()


class Run:
    """A model on any input within some ranges. `run["age"]` and `run.output(0)` are terms to write conditions with.

    Args:
        model: as in `load`.
        features: a `Box`, whose inputs are called x0, x1 and so on; or a dictionary. It gives each name `(low, high)`,
            a `range` of integers, a fixed value, or a list of categories, which take a column each. A model with named
            inputs is matched by name and knows its own categories. Any other takes the features in their order.
        input_shape: as in `load`.
    """

    def __init__(self, model: Any, features: Any, *, input_shape: InputShape | None = None) -> None:
        self._network = load(model, input_shape)
        self._cells = cells_of(self._network, features)
        self._number = next(_numbers)

    def __getitem__(self, name: str) -> Any:
        cell = self._cell(name)
        terms = [Term({Entry(self, "X", k): Fraction(1)}) for k in cell.columns]
        if not cell.feature.categories:
            return terms[0]
        return Choice(name, {category: 2 * term >= 1 for category, term in zip(cell.feature.categories, terms)})

    def output(self, output: int | str = 0) -> Term:
        """By its number or its class. It is the model's real output, after any final Softmax or Sigmoid."""
        place = output_number(self._network, output, self._network._real_output_size)
        return Term({Entry(self, "Y", place): Fraction(1)})

    def predicts(self, label: int | str) -> Condition:
        """That this class is strictly ahead. A single output means class 1 where its score is positive."""
        network = self._network
        if network.not_a_classifier:
            raise InputError(f"{network.name} has no class: {network.not_a_classifier}")
        if (count := network._real_output_size) == 1:
            middle = Fraction(1, 2) if network.final and network.final.name == "Sigmoid" else 0
            return self.output() > middle if output_number(network, label, 2) else self.output() < middle
        own = output_number(network, label, count)
        return all_of(self.output(own) > self.output(k) for k in range(count) if k != own)

    def changed(self, *features: str) -> "Run":
        """Another run of the same model, on an input that differs from this one's at most in these features."""
        other = copy.copy(self)
        other._cells = self._cells | {name: replace(self._cell(name)) for name in features}
        other._number = next(_numbers)
        return other

    def through(self, model: Any, *, input_shape: InputShape | None = None) -> "Run":
        """A run of another model on the same input."""
        other, own = self.changed(), self._network
        other._network = network = load(model, input_shape)
        columns = [[name for feature in one.features for name in feature.columns] for one in (own, network)]
        if network.input_size != own.input_size or (all(columns) and columns[0] != columns[1]):
            raise InputError(f"{network.name} does not take the same inputs as {own.name}, in the same order")
        return other

    def _cell(self, name: str) -> Cell:
        if not isinstance(name, str) or name not in self._cells:
            raise unknown_feature(name, list(self._cells))
        return self._cells[name]

    def __repr__(self) -> str:
        return f"Run({self._network.name!r}, {len(self._cells)} features)"
