"""Detect from a model's accuracy that the channels or the classes of its data are read in the wrong order."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag
from nnverify.network.graph import Network
from nnverify.readers.data.dataset import Dataset
from nnverify.readers.data.inputs import Inputs, Preparation, fitted
from nnverify.readers.data.labelled import Labelled, predicted
from nnverify.readers.data.labels import ORDERS, Classes, classes_of
from nnverify.readers.data.layouts import channel_place, other_place

_TRIED_ROWS, _FAR_MORE_ACCURATE = 200, 0.15  # on so many rows, chance seldom makes such a difference
_FEWEST_GAINED = 2  # rows; one is no evidence
_CHANCE = 0.01  # that the best of all orders of the classes gains as much for a model that only guesses
_MOST_LISTED = 20


@dataclass(frozen=True)
class _Other:
    """Another reading: its flag, which rows the model gets right with it, and whether the user has ruled it out."""

    flag: str
    is_right: Array
    is_overruled: bool


def with_likely_order(read: Labelled, network: Network, preparation: Preparation, classes: Any) -> Labelled:
    """Raise `InputError` if the model is far more accurate with another order than the default one.

    If the user has chosen the order, or if the rows are too few to tell, the result gets a notice instead.
    """
    data = read.inputs.data
    if read.classes is None or data.is_single or data.is_predicted:
        return read
    sample = _sample(data)
    # The clip range is for the rows that were asked for.
    preparation = replace(preparation, clip=None, eps_scale=None)
    try:
        found = classes_of(sample, network, classes)
        inputs = fitted(sample, network, preparation)
    except InputError:  # a fault in a row that was not asked for
        found, inputs = read.classes, read.inputs
    rows = inputs.some_rows(_TRIED_ROWS)
    answers = predicted(inputs.network.scores(inputs[rows]))
    is_right, notices = answers == found.numbers[rows], []
    others = [
        *_other_channels(inputs, rows, found, network, preparation),
        *_other_classes(inputs.data, rows, found, network, classes, answers),
    ]
    for other in sorted(others, key=lambda reading: -reading.is_right.sum()):
        if other.is_right.mean() >= is_right.mean() + _FAR_MORE_ACCURATE:
            text = (
                f"the model is far more accurate with {other.flag}: {other.is_right.mean():.0%} against "
                f"{is_right.mean():.0%} as the data is read"
            )
            if not other.is_overruled and other.is_right.sum() >= is_right.sum() + _FEWEST_GAINED:
                raise InputError(
                    f"{data.name}: {text}; give that, or else name the order that is meant in the same way"
                )
            notices.append(text)
    return replace(read, inputs=replace(read.inputs, notices=(*read.inputs.notices, *notices[:1])))


def _sample(data: Dataset) -> Dataset:
    """Return some rows from all of the source if it is at hand, so that a selection cannot hide the order."""
    if data.files or data.label_sample is None or not len(data.sample) == len(data.label_sample) == data.total:
        return data
    rows = np.unique(np.linspace(0, data.total - 1, _TRIED_ROWS).round().astype(int))
    return replace(data, values=data.sample[rows], labels=data.label_sample[rows], indices=rows)


def _other_channels(
    inputs: Inputs, rows: slice, found: Classes, network: Network, preparation: Preparation
) -> Iterator[_Other]:
    if inputs.data.values.ndim == 2 and (place := channel_place(network.input_shape)):
        other = other_place(preparation.channels or place)
        with suppress(InputError):
            moved = fitted(inputs.data, network, replace(preparation, channels=other))
            is_right = predicted(moved.network.scores(moved[rows])) == found.numbers[rows]
            yield _Other(flag("channels", other), is_right, preparation.channels is not None)


def _other_classes(
    data: Dataset, rows: slice, found: Classes, network: Network, classes: Any, answers: Array
) -> Iterator[_Other]:
    for order in ORDERS if classes is None or (isinstance(classes, str) and classes in ORDERS) else ():
        with suppress(InputError):
            numbers = classes_of(data, network, order).numbers[rows]
            yield _Other(flag("classes", order), answers == numbers, classes is not None)
    # Names say nothing about the order of the outputs, so any order may be the right one.
    if classes is None and not network.classes and isinstance(found.labels[0], str):
        from scipy.optimize import linear_sum_assignment

        count, numbers = len(found.labels), found.numbers[rows]
        confusion = np.eye(count) / (2 * count)  # where the rows say nothing, a name stays in its place
        np.add.at(confusion, (answers, numbers), 1)
        names = linear_sum_assignment(confusion, maximize=True)[1]
        if _is_beyond_chance(is_right := names[answers] == numbers, answers, numbers):
            listed = ",".join(found.labels[k] for k in names[:_MOST_LISTED]) + ",..." * (count > _MOST_LISTED)
            yield _Other(flag("classes", listed), is_right, is_overruled=False)


def _is_beyond_chance(is_right: Array, answers: Array, labels: Array) -> bool:
    """Return whether no order of the classes is likely to be right so often, if answers and labels were independent.

    It is Chernoff's bound for one order, times the number of orders.
    """
    from scipy.special import rel_entr

    answered, labelled = (np.sort(np.bincount(numbers))[::-1] / len(numbers) for numbers in (answers, labels))
    by_luck, share = sum(first * second for first, second in zip(answered, labelled)), is_right.mean()
    surprise = len(is_right) * (rel_entr(share, by_luck) + rel_entr(1 - share, 1 - min(by_luck, 1)))
    return bool(share > by_luck and surprise > math.lgamma(np.count_nonzero(labelled) + 1) - math.log(_CHANCE))
