"""Confirm that a claim is about the user's own files."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.readers.data.datasets import read_dataset
from nnverify.readers.data.inputs import fitted
from nnverify.readers.properties.vnnlib import read_property
from nnverify.storage import PathLike

if TYPE_CHECKING:
    from nnverify.certificates.claims.properties import PropertyClaim
    from nnverify.certificates.claims.robustness import RobustnessClaim


def same_data(claim: "RobustnessClaim", network: Network, source: tuple[Any, ...], scale: float | None) -> str:
    """`source` holds the arguments of `read_dataset`."""
    data = fitted(read_dataset(*source), slice(None), network, scale, None)
    name = data.data.name
    for rows in filter(None, (claim, claim.falsified)):
        if rows.inputs.shape[1] != network.input_size or np.any(rows.indices >= len(data)):
            raise Rejected(f"it is about other data: {name} has {len(data)} rows of {network.input_size} values")
        with np.errstate(all="ignore"):
            same_values = np.all(rows.inputs.astype(float) / claim.scale == data[rows.indices], axis=1)
        for k in np.flatnonzero(~same_values | (rows.labels != data.labels[rows.indices])):
            scales = f"; it divides by {claim.scale!r}, and the data is divided by {data.scale!r}"
            raise Rejected(
                f"it is about other data: {data.data.where(rows.indices[k])} has another input or label"
                + (scales if claim.scale != data.scale else "")
            )
    share = f"{len(claim.indices)} of the {len(data)} rows are certified"
    return f"each stored input and label is that of its row in {name}; {share}"


def same_property(claim: "PropertyClaim", path: PathLike) -> str:
    if read_property(path).text != claim.property:
        raise Rejected(f"it is about another property than {path}")
    return f"the stored property is that of {path}"
