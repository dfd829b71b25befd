"""How a page names and shows the inputs of a model."""

from collections.abc import Sequence

from nnverify.network.graph import Network
from nnverify.reports.figures import picture_shape

_MOST_LISTED = 60


def is_listed(network: Network) -> bool:
    """Return whether the model's inputs are shown as a table, feature by feature."""
    return network.input_size <= _MOST_LISTED and (bool(network.features) or picture_shape(network.input_shape) is None)


def input_names(network: Network, header: Sequence[str] = ()) -> list[str]:
    """Return the names of the inputs: the model's, or else those of a table's `header`, or else numbers."""
    names = [name for feature in network.features for name in feature.columns] or list(header)
    return names if len(names) == network.input_size else [f"input {k}" for k in range(network.input_size)]
