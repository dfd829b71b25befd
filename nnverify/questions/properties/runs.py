"""One application of a model to an unknown input."""

import copy
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from nnverify.certificates.claims.property_wording import columns_text
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.questions.properties.cells import Cell
from nnverify.questions.properties.expressions import Choice, Condition, Term, all_of
from nnverify.questions.properties.features import cells_of, unknown_feature
from nnverify.questions.properties.formulas import RunVariable
from nnverify.questions.properties.table_ranges import is_table, table_ranges
from nnverify.readers.models.classes import MultiLabel, output_number
from nnverify.readers.models.load import InputShape, load

_MOST_PLACED = 40  # features whose columns a notice lists
_numbers = itertools.count()


class Run:
    """A model on any input within some ranges. `run["age"]` and `run.output(0)` are terms to write conditions with.

    Args:
        model: as in `load`.
        features: a `Box`, whose inputs are called x0, x1 and so on unless they have names; or a dictionary. It gives
            each name `(low, high)`, a `range` of integers, a fixed value, or a list of categories, which take a column
            each. A model with named inputs is matched by name and knows its own categories. Any other takes the
            features in their order. A DataFrame gives each of its columns the range that its rows span.
        input_shape: as in `load`.
    """

    def __init__(self, model: Any, features: Any, *, input_shape: InputShape | None = None) -> None:
        self.network = load(model, input_shape)
        features = table_ranges(self.network, features) if is_table(features) else features
        self.cells = cells_of(self.network, features)
        self.given_names = list(map(str, features if isinstance(features, Mapping) else features.names))
        places = itertools.count()
        self.columns = {name: tuple(itertools.islice(places, cell.width)) for name, cell in self.cells.items()}
        self.number = next(_numbers)

    def __getitem__(self, name: str) -> Any:
        cell = self.cell(name)
        terms = [Term({RunVariable(self, "X", k): Fraction(1)}) for k in self.columns[name]]
        if cell.labels:
            return Choice(name, {label: terms[0] == k for k, label in enumerate(cell.labels)})
        if not cell.feature.categories:
            return terms[0]
        return Choice(name, {category: 2 * term >= 1 for category, term in zip(cell.feature.categories, terms)})

    def output(self, output: int | str | None = None) -> Term:
        """Return a term for one of the model's outputs, after any final Softmax or Sigmoid; by default the first.

        It is named by its class. A number is its place, unless the model's classes are numbers.
        """
        network = self.network
        return self.output_at(0 if output is None else output_number(network, output, network._real_output_size))

    def predicts(self, label: int | str) -> Condition:
        """Return the condition that the model gives this class. Of equal outputs the first wins, as with argmax.

        A single output means class 1 where its score is positive. A multi-label model predicts each label that is on.
        """
        network = self.network
        if network.not_a_classifier:
            raise InputError(f"{network.name} has no class: {network.not_a_classifier}")
        if (count := network._real_output_size) == 1:
            return self.is_on(0) if output_number(network, label, 2) else ~self.is_on(0)
        place = output_number(network, label, count)
        return self.is_on(place) if isinstance(network.final, MultiLabel) else self.leads(place)

    def changed(self, *features: str) -> "Run":
        """Return another run of the same model, whose input differs from this one's at most in these features."""
        for name in (name for name in features if self.cell(name).count == 1):
            raise InputError(f"{name} has only one value, so it cannot change; give it a range or several categories")
        other = copy.copy(self)
        other.cells = self.cells | {name: replace(self.cell(name)) for name in features}
        other.number = next(_numbers)
        return other

    def through(self, model: Any, *, input_shape: InputShape | None = None) -> "Run":
        """Return a run of another model on the same input. If that model names its inputs, they are matched by name."""
        other, first = self.changed(), self.network
        other.network = network = load(model, input_shape)
        if network.input_size != first.input_size:
            raise InputError(f"{network.name} takes {network.input_size} inputs, and {first.name} {first.input_size}")
        has_names, order = first.features or self.given_names, sorted(self.columns, key=self.columns.__getitem__)
        if network.features and has_names:
            other.columns = self._by_name(network)
        elif self.given_names not in ([], order):
            raise InputError(
                f"{network.name} does not name its inputs, so their order is in doubt; if it is that of "
                f"{first.name}, list all the features in that order: {', '.join(order)}"
            )
        return other

    def _by_name(self, network: Network) -> dict[str, tuple[int, ...]]:
        """Return the columns of each feature in another model.

        Names may differ in punctuation, which exporters replace by underscores.
        """
        ours = {column: cell for cell in self.cells.values() for column in cell.feature.columns}
        theirs = {column: feature for feature in network.features for column in feature.columns}
        spelled = str if ours.keys() == theirs.keys() else lambda column: re.sub(r"\W", "_", column)
        places = {spelled(column): k for k, column in enumerate(theirs)}
        features = list(theirs.values())
        for column, cell in ours.items():
            if spelled(column) not in places or not len(ours) == len(places) == network.input_size:
                raise InputError(f"{network.name} does not take the same inputs: it has no {column!r} of its own")
            feature = features[places[spelled(column)]]
            if cell.count == float("inf") and (feature.is_integer or feature.categories):
                raise InputError(f"{network.name} takes only whole numbers as {column}; give them as a range")
        return {
            name: tuple(places[spelled(column)] for column in cell.feature.columns) for name, cell in self.cells.items()
        }

    def output_at(self, place: int) -> Term:
        return Term({RunVariable(self, "Y", place): Fraction(1)})

    def is_on(self, place: int) -> Condition:
        final = self.network.final
        return self.output_at(place) > (Fraction(1, 2) if final and final.name == "Sigmoid" else 0)

    def leads(self, place: int) -> Condition:
        """Return the condition that this output is the argmax: the first of the largest."""
        best, others = self.output_at(place), map(self.output_at, range(self.network._real_output_size))
        return all_of(best > other if k < place else best >= other for k, other in enumerate(others) if k != place)

    def cell(self, name: str) -> Cell:
        if not isinstance(name, str) or name not in self.cells:
            raise unknown_feature(name, list(self.cells))
        return self.cells[name]

    def placement(self) -> list[str]:
        """Return a notice that says which inputs of the model the features went to, if the user has named them."""
        placed = sorted(self.columns.items(), key=lambda item: item[1])
        texts = [
            f"{', '.join(labels) if len(labels := self.cells[name].feature.columns) <= _MOST_PLACED else name} "
            f"as {columns_text(columns)}"
            for name, columns in placed[:_MOST_PLACED]
        ]
        way = "by name" if self.network.features else "by position, since it does not name its inputs"
        texts += ["and so on"] if placed[_MOST_PLACED:] else []
        return [f"{self.network.name} takes the features {way}: {'; '.join(texts)}"] if self.given_names else []

    def __repr__(self) -> str:
        return f"Run({self.network.name!r}, {len(self.cells)} features)"
