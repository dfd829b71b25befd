"""Confirm that a claim is about the user's own files."""

from typing import Any

import numpy as np

from nnverify.errors import Rejected
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.network.regions import clip_text
from nnverify.readers.data.dataset import Dataset, Reading
from nnverify.readers.data.inputs import Inputs, Preparation, fitted, read_for
from nnverify.readers.data.labelled import labelled
from nnverify.readers.properties.vnnlib import read_property


def model_and_data(model: Any, input_shape: Any, data: Any, *labelling: Any) -> tuple[Network, Dataset]:
    return read_for(model, input_shape, data, Reading.of(*labelling, labels_are_optional=True))


def same_data(stored: Any, network: Network, data: Dataset, scale: float | None, channels: Any, classes: Any) -> str:
    """Require that a certificate's inputs are rows of the data, and return a sentence that says so."""
    preparation = Preparation(scale=scale, channels=channels)
    if stored.KIND != "certify":
        return _same_centres(stored, fitted(data, network, preparation))
    claim = stored.claim
    found = labelled(data, network, preparation, classes, claim.tolerance)
    inputs = found.inputs
    for rows in filter(None, (claim, claim.falsified)):
        if rows.inputs.shape[1] != network.input_size or np.any(rows.indices >= len(inputs)):
            raise Rejected(f"it is about other data: {data.name} has {len(inputs)} rows of {network.input_size} values")
        with np.errstate(all="ignore"):
            is_same = np.all(rows.inputs.astype(float) / claim.scale == inputs[rows.indices], axis=1)
        is_same &= rows.labels == found.labels[rows.indices]
        if claim.tolerance is not None or rows.targets is not None or found.targets is not None:
            targets = None if found.targets is None else found.targets[rows.indices]
            is_same &= targets is rows.targets or np.array_equal(np.asarray(targets), np.asarray(rows.targets))
        for k in np.flatnonzero(~is_same):
            scales = f"; it divides by {claim.scale!r}, and the data is divided by {inputs.scale!r}"
            raise Rejected(
                f"it is about other data: {data.where(rows.indices[k])} has another input or label"
                + (scales if claim.scale != inputs.scale else "")
            )
    share = f"{len(claim.indices)} of the {len(inputs)} rows are certified"
    return f"each stored input and label is that of its row in {data.name}; {share}"


def _same_centres(stored: Any, inputs: Inputs) -> str:
    for statement in stored.statements:
        stated = statement.claim.region
        if statement.index >= len(inputs) or stated is None:
            raise Rejected(f"it is about other data: {inputs.data.name} has {len(inputs)} rows")
        domain = statement.region_at(inputs[statement.index]).outer
        if not all(np.array_equal(value, getattr(stated.domain, name)) for name, value in vars(domain).items()):
            raise Rejected(
                f"it is about other data: {inputs.data.where(statement.index)} is not the centre of its region"
            )
    places = (
        f"row {statement.index} with radius {statement.radius!r}{clip_text(statement.clip)}"
        for statement in stored.statements
    )
    return f"the regions are, in this order, those of {inputs.data.name} at {'; '.join(places)}"


def same_property(claim: Any, path: PathLike) -> str:
    """Require that a verdict holds for the property in this file, and return a sentence that says so."""
    if not claim.settles(given := read_property(path)):
        raise Rejected(f"it is about another property than {given.name}")
    is_same = given.text == claim.property
    return f"the stored property is that of {given.name}" if is_same else f"the same verdict follows for {given.name}"
