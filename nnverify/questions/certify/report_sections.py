"""The parts of a certification page that are about the region, and about single inputs."""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.decimals import at_most, range_text
from nnverify.errors import flag
from nnverify.questions.certify.result import Certification
from nnverify.reports.inputs import input_names, is_listed
from nnverify.runs.records import UNDECIDED

_MOST_NAMED = 6  # features in the headline
_LONGER = 5  # times the time limit
_FIRST_TIMEOUT, _TRANSFORMATION_TIMEOUT = 20, 120  # each is well past the default effort


@dataclass(frozen=True)
class FeatureRow:
    name: str
    reach: str
    ends: str


@dataclass(frozen=True)
class RegionText:
    """A region in words: the clauses that follow "within l-inf radius 0.1", and a table's row for each feature."""

    clauses: list[str]
    rows: list[FeatureRow]


def feature_names(result: Certification) -> list[str]:
    columns = result._labelled.inputs.data.columns
    return input_names(result._network, columns.names if columns else ())


def _some(names: list[str]) -> str:
    return f" ({', '.join(names)})" if len(names) <= _MOST_NAMED else ""


def region_text(result: Certification) -> RegionText:
    """Describe the region at the largest radius. After a search of the largest radius, describe it at radius 1."""
    inputs, names = result._labelled.inputs, feature_names(result)
    radius, clauses = (result._settings.eps or (1.0,))[-1], list[str]()
    if (features := inputs.features) is None:
        word = "clipped to" if result._settings.transformation else "inside"
        clauses += [f"{word} {range_text(*inputs.clip)}"] if inputs.clip else []
    else:
        fixed = [name for name, scale in zip(names, features.scales) if not scale]
        if fixed:
            clauses.append(f"with {len(fixed)} of the {len(names)} features held fixed{_some(fixed)}")
        if not np.isin(features.scales, (0, 1)).all():
            clauses.append(f"with the radius multiplied by a scale for each {'other ' if fixed else ''}feature")
        if np.isfinite([features.lower, features.upper]).any():
            clauses.append("inside each feature's range")
    if inputs.scale != 1:
        clauses.append(f"after the data is divided by {inputs.scale:g}")
    if features is None or not is_listed(result._network):
        return RegionText(clauses, [])
    rows = [
        FeatureRow(name, at_most(radius * scale) if scale else "fixed", _ends(low, high))
        for name, scale, low, high in zip(
            names, *(array.tolist() for array in (features.scales, features.lower, features.upper))
        )
    ]
    return RegionText(clauses, rows)


def _ends(low: float, high: float) -> str:
    return range_text(low, high) if np.isfinite([low, high]).any() else ""


@dataclass(frozen=True)
class Undecided:
    """An input at its least undecided radius.

    `margin` is proved on the region, and `centre_margin` is the margin at the input itself.
    """

    row: int
    radius: float
    certified_radius: float
    centre_margin: float
    margin: float | None


def undecided_inputs(result: Certification) -> list[Undecided]:
    """Return the undecided inputs, the nearest to a proof first.

    A search of the largest radius leaves only those that it could not bracket.
    """
    found, inputs, certified = [], result._labelled.inputs, result.certified_radii
    transformation = result._settings.transformation
    largest = transformation and transformation.searched and transformation.by_name[transformation.searched].high
    for k, record in enumerate(result._records):
        entries = zip(record.radii or result._settings.eps, record.verdicts)
        if result._searched and certified[k] == largest:
            continue
        if first := next(((radius, entry) for radius, entry in entries if entry.verdict == UNDECIDED), None):
            rows = result._goals[k].layers(result._network)
            negative_margins = replace(result._network, layers=tuple(rows)).pre_activations(inputs[k][None])[-1]
            found.append(
                Undecided(
                    record.index, first[0], float(certified[k]), -float(negative_margins.max()), first[1].margin_bound
                )
            )
    return sorted(found, key=lambda item: np.inf if item.margin is None else -item.margin)


def advice(result: Certification) -> str:
    """Return advice on which settings may decide more inputs."""
    settings = result._settings
    if settings.method != "auto":
        return "Run it with the method auto, which adds tighter bounds and attacks"
    seconds = _FIRST_TIMEOUT if settings.timeout is None else max(_FIRST_TIMEOUT, _LONGER * settings.timeout)
    adds_steps = settings.timeout is None and not settings.transformation
    gain = "adds stronger attacks, tighter ranges and branch and bound" if adds_steps else "searches longer"
    seconds = max(seconds, _TRANSFORMATION_TIMEOUT) if settings.transformation else seconds
    return (
        f"Run it again into the same folder with {flag('timeout', round(seconds))}, which {gain} on these inputs alone"
    )
