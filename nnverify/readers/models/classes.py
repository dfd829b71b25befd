"""Whether a model has classes, and which of its outputs a user's class or number means."""

import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.errors import InputError, flag
from nnverify.network.final import Final
from nnverify.network.graph import Network

REGRESSOR = "it is a regressor; give a tolerance for its outputs"


@dataclass(frozen=True)
class MultiLabel(Final):
    """The Sigmoids of a model that is known to decide each label by itself, and not by the largest output."""


def as_number(label: Any) -> float | None:
    """Return the number that a label is or spells, if any."""
    if isinstance(label, str):
        with suppress(ValueError):
            return float({"false": "0", "true": "1"}.get(label.lower(), label))
    return float(label) if isinstance(label, numbers.Real | np.bool_) else None


def place_among(label: Any, known: Sequence[Any]) -> int | None:
    """Return the place of a class or a category, or None.

    2, 2.0 and "2" are one label unless several of them are known."""
    if isinstance(label, str | numbers.Real | np.bool_) and label in known:
        return known.index(label)
    number = as_number(label)
    places = [] if number is None else [k for k, name in enumerate(known) if as_number(name) == number]
    return places[0] if len(places) == 1 else None


def output_number(network: Network, output: Any, count: int) -> int:
    """Return the place of a class among `count` outputs.

    A number is a place only if no class of the model is a number.
    """
    classes = network.classes if count == len(network.classes) else ()
    if (place := place_among(output, classes)) is not None:
        return place
    takes_places = all(as_number(name) is None for name in classes)
    if takes_places and isinstance(output, int | np.integer) and 0 <= output < count:
        return int(output)
    names = ", ".join(map(repr, classes))
    known = f"0 to {count - 1}" + (f", or {names}" if names else "") if takes_places else f"the classes {names}"
    raise InputError(f"{network.name} has no output {output!r}; it has {known}")


def require_classifier(network: Network) -> None:
    """Refuse a model that has no class, or a lone output that may as well be a regression's."""
    if network.not_a_classifier:
        raise InputError(f"{network.name} has no class: {network.not_a_classifier}")
    if network._real_output_size == 1 and not (network.final and network.final.name == "Sigmoid"):
        raise InputError(
            f"{network.name} has one output and no final Sigmoid, so it may be a regressor; "
            f"give a {flag('tolerance')} for that output (in `fair`, max finds the least), "
            "or if it is the logit of a class, end the model in a Sigmoid"
        )
