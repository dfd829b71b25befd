"""How a page names and shows the inputs of a model."""

from collections.abc import Sequence

from nnverify.network.graph import Network
from nnverify.reports.figures import picture_shape

_MOST_LISTED = 60


def is_listed(network: Network) -> bool:
    """Whether its inputs are shown as a table, feature by feature."""
    return network.input_size <= _MOST_LISTED and (bool(network.features) or picture_shape(network.input_shape) is None)


def input_names(network: Network, header: Sequence[str] = ()) -> list[str]:
    """The model's own, or else those of a table's `header`."""
    own = [name for feature in network.features for name in feature.columns] or list(header)
    return own if len(own) == network.input_size else [f"input {k}" for k in range(network.input_size)]
