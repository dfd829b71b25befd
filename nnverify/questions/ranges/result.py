"""The results of `bounds` and `jacobian`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any, ClassVar

import numpy as np

from nnverify.arrays import Array
from nnverify.decimals import rounded_down, rounded_up
from nnverify.questions.ranges.regions import Regions
from nnverify.questions.result import Result, Table
from nnverify.spec.hidden_layers import Place

_MOST_ROWS = 200


@dataclass(frozen=True, repr=False)
class _Ranges(Result):
    lower: Array
    upper: Array
    attained_lower: Array
    attained_upper: Array
    names: tuple[str, ...]
    model_name: str = field(compare=False)
    _regions: Regions = field(compare=False)
    _AXES: ClassVar[tuple[str, ...]]
    _TITLE: ClassVar[str]

    def heading(self) -> str:
        regions = self._regions.outer
        return f"{self._TITLE} of {self.model_name} on {regions[0] if len(regions) == 1 else f'{len(regions):,} boxes'}"

    def _gaps(self) -> Array:
        """Return how far the further end of each range is from the value that was found."""
        return np.maximum(self.upper - self.attained_upper, self.attained_lower - self.lower)

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        raise NotImplementedError

    def table(self, most: int | None = _MOST_ROWS) -> Table:
        """Return the first ranges, with a note if there are more."""
        arrays = (self.lower, self.attained_lower, self.attained_upper, self.upper)
        rows = [
            [*labels, rounded_down(low), f"{least:.6g}", f"{greatest:.6g}", rounded_up(high)]
            for labels, low, least, greatest, high in islice(
                zip(self._labels(), *(array.flat for array in arrays)), most
            )
        ]
        header = [*self._AXES[-self.lower.ndim :], "proved lower", "least found", "greatest found", "proved upper"]
        cut = [f"these are the first {len(rows)} of {self.lower.size:,} rows"] if len(rows) < self.lower.size else []
        return Table(header, rows, range(self.lower.ndim), cut)

    def __repr__(self) -> str:
        hull = f"[{rounded_down(self.lower.min())}, {rounded_up(self.upper.max())}]"
        return f"{type(self).__name__}(shape {self.lower.shape}, all within {hull}, {self.seconds:.2f} s)"


@dataclass(frozen=True, repr=False)
class BoundsResult(_Ranges):
    """Proved bounds `lower` and `upper`, with an entry for each of the `names`. Many regions have a row each.

    The flat inputs `argmin` and `argmax` give the values `attained_lower` and `attained_upper`. `features` names
    their entries, if the model or the region has names. On request, the quantities are proved to lie between
    `lower_weights @ x + lower_offsets` and `upper_weights @ x + upper_offsets`.

    For a hidden layer, `unstable` marks the neurons that are not proved to keep one sign.
    """

    features: tuple[str, ...]
    argmin: Array
    argmax: Array
    lower_weights: Array | None = None
    lower_offsets: Array | None = None
    upper_weights: Array | None = None
    upper_offsets: Array | None = None
    unstable: Array | None = None
    _places: tuple[Place, ...] = field(default=(), compare=False)
    _AXES: ClassVar = ("region", "quantity")
    _TITLE: ClassVar = "Ranges"

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        return product(*map(range, self.lower.shape[:-1]), self.names)

    def footing(self) -> str:
        """List the neurons that are unstable on any region, with a line for each layer."""
        if self.unstable is None:
            return ""
        layers = dict[int | None, dict[int, bool]]()
        for (layer, neuron), is_unstable in zip(self._places, np.ravel(np.atleast_2d(self.unstable).any(axis=0))):
            layers.setdefault(layer, {})[neuron] = bool(is_unstable)
        return "\n".join(_unstable_text(layer, neurons) for layer, neurons in layers.items())


def _unstable_text(layer: int | None, neurons: dict[int, bool]) -> str:
    unstable = [str(neuron) for neuron, is_unstable in neurons.items() if is_unstable]
    listed = ", ".join(unstable[:_MOST_ROWS]) + (", ..." if len(unstable) > _MOST_ROWS else "")
    opening = "" if layer is None else f"In layer {layer}, "
    return f"{opening}{len(unstable):,} of {len(neurons):,} neurons are unstable{listed and ': '}{listed}"


@dataclass(frozen=True, repr=False)
class JacobianResult(_Ranges):
    """Proved bounds `lower` and `upper`, with a row for each of the `names` and a column for each of the `features`.

    `attained_lower` and `attained_upper` are estimates, from the gradients at some inputs.
    """

    features: tuple[str, ...]
    _AXES: ClassVar = ("derivative of", "by")
    _TITLE: ClassVar = "Derivatives"

    @property
    def signs(self) -> Array:
        """1 where a derivative is proved positive, -1 where it is proved negative, and 0 elsewhere."""
        return np.select([self.lower > 0, self.upper < 0], [1, -1])

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        return product(self.names, self.features)
