"""Inputs with what `certify` asks of each: to keep a label, or to stay near a target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag
from nnverify.network.graph import Network
from nnverify.readers.data.dataset import Dataset
from nnverify.readers.data.description import described
from nnverify.readers.data.inputs import Inputs, Preparation, fitted
from nnverify.readers.data.labels import Classes, classes_of, has_sigmoids, label_sets, targets_of
from nnverify.readers.models.classes import MultiLabel, require_classifier
from nnverify.readers.models.final_layers import with_final_inside

_LARGEST_TOLERANCE = 1e60
_PREDICTED_AT_ONCE = 64
_AS_PREDICTED = "the model's own predictions are certified, whether they are right or not"
_BY_LABEL = "the labels are certified one by one: each is on where its score is positive, and none may change"
_BY_LARGEST = (
    "the class is that of the largest output, though each has a Sigmoid of its own; give rows of 0 and 1 as the labels "
    "to certify them one by one"
)


def predicted(outputs: Array) -> Array:
    """Return the class of each row: the first of its largest scores. A single output means class 1 where positive."""
    return (outputs[:, 0] > 0).astype(int) if outputs.shape[1] == 1 else outputs.argmax(axis=1)


@dataclass(frozen=True)
class Labelled:
    """Inputs with their labels or targets.

    A classifier's inputs have `classes`. A regression's have a `tolerance`, and `targets` if the data has any. Those of
    a multi-label model have `targets` alone, of 0 and 1.
    """

    inputs: Inputs
    classes: Classes | None = None
    tolerance: float | None = None
    targets: Array | None = None

    @property
    def labels(self) -> Array:
        """The number of each row's output; zeros without classes."""
        return np.zeros(len(self.inputs), int) if self.classes is None else self.classes.numbers

    @property
    def description(self) -> dict[str, str]:
        names = self.classes and [self.classes.names[label] for label in sorted(self.labels.tolist())]
        return described(self.inputs.data, self.inputs.scale, names or None)


def labelled(
    data: Dataset, network: Network, preparation: Preparation, classes: Any = None, tolerance: float | None = None
) -> Labelled:
    """Fit the data to the model, and read its labels as classes, as sets of labels or as a regression's targets."""
    if tolerance is not None:
        if not (isinstance(tolerance, int | float | np.number) and 0 < tolerance < _LARGEST_TOLERANCE):
            raise InputError(f"the tolerance must be a positive number, not {tolerance}")
        if classes is not None:
            raise InputError(f"a regression with {flag('tolerance')} has no {flag('classes')}")
        inputs = fitted(data, with_final_inside(network), preparation)
        targets, notice = targets_of(data, inputs.network)
        return Labelled(replace(inputs, notices=(notice, *inputs.notices)), None, float(tolerance), targets)
    if network.not_a_classifier:
        raise InputError(f"{network.name} cannot be certified by its largest score: {network.not_a_classifier}")
    inputs = fitted(data, network, preparation)
    if (sets := label_sets(data, network)) is not None:
        return Labelled(replace(inputs, notices=(_BY_LABEL, *inputs.notices)), targets=sets)
    notices = [_BY_LARGEST] if has_sigmoids(network) else []
    if data.is_predicted or (data.is_single and data.labels is None):
        spans = (slice(start, start + _PREDICTED_AT_ONCE) for start in range(0, len(inputs), _PREDICTED_AT_ONCE))
        scores = np.concatenate([inputs.network.scores(inputs[span]) for span in spans])
        if isinstance(network.final, MultiLabel):
            notices = [_BY_LABEL, _AS_PREDICTED, *inputs.notices]
            return Labelled(replace(inputs, notices=tuple(notices)), targets=(scores > 0).astype(float))
        if classes is None:  # without labels, nothing else shows that a single output is a class's score
            require_classifier(network)
        marks = np.eye(max(2, network.output_size), dtype=bool)
        data = replace(data, labels=marks[predicted(scores)], label_sample=marks, columns=None)
        notices.append(
            _AS_PREDICTED
            if data.is_predicted
            else f"the image has no label, so the model's own prediction is certified; {flag('labels')} gives one"
        )
    found = classes_of(data, network, classes)
    notices += [*found.notices, *inputs.notices]
    return Labelled(replace(inputs, notices=tuple(notices)), found)
