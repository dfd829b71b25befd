"""The results of `bounds` and `jacobian`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any, ClassVar

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.saving import save_certificate
from nnverify.decimals import rounded_down, rounded_up
from nnverify.names import PathLike
from nnverify.notebooks import html_table
from nnverify.questions.ranges.regions import Regions

_MOST_ROWS = 40


@dataclass(frozen=True, repr=False)
class _Ranges:
    lower: Array
    upper: Array
    attained_lower: Array
    attained_upper: Array
    names: tuple[str, ...]
    seconds: float
    notices: tuple[str, ...]
    _certificate: Any = field(compare=False)
    _regions: Regions = field(compare=False)
    _AXES: ClassVar[tuple[str, ...]]

    def save(self, path: PathLike) -> None:
        """Write a certificate, for `nnverify check`."""
        save_certificate(self._certificate, path)

    def _gaps(self) -> Array:
        """Return how far the further end of each range is from the value that was found."""
        return np.maximum(self.upper - self.attained_upper, self.attained_lower - self.lower)

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        raise NotImplementedError

    def _table(self, most: int | None = _MOST_ROWS) -> tuple[list[str], list[list[Any]], list[str]]:
        """Return the header, the first rows, and a notice if there are more."""
        arrays = (self.lower, self.attained_lower, self.attained_upper, self.upper)
        rows = [
            [*labels, rounded_down(low), f"{least:.6g}", f"{greatest:.6g}", rounded_up(high)]
            for labels, low, least, greatest, high in islice(
                zip(self._labels(), *(array.flat for array in arrays)), most
            )
        ]
        header = [*self._AXES[-self.lower.ndim :], "proved lower", "least found", "greatest found", "proved upper"]
        is_cut = len(rows) < self.lower.size
        return header, rows, [f"these are the first {len(rows)} of {self.lower.size:,} rows"] if is_cut else []

    def _repr_html_(self) -> str:
        header, rows, notices = self._table()
        return html_table(header, rows, [*self.notices, *notices])

    def __repr__(self) -> str:
        hull = f"[{rounded_down(self.lower.min())}, {rounded_up(self.upper.max())}]"
        return f"{type(self).__name__}(shape {self.lower.shape}, all within {hull}, {self.seconds:.2f} s)"


@dataclass(frozen=True, repr=False)
class BoundsResult(_Ranges):
    """Proved bounds `lower` and `upper`, with an entry for each of the `names`. Many regions have a row each.

    The flat inputs `argmin` and `argmax` give the values `attained_lower` and `attained_upper`. `features` names
    their entries, if the model or the region has names. On request, the quantities are proved to lie between
    `lower_weights @ x + lower_offsets` and `upper_weights @ x + upper_offsets`.
    """

    features: tuple[str, ...]
    argmin: Array
    argmax: Array
    lower_weights: Array | None = None
    lower_offsets: Array | None = None
    upper_weights: Array | None = None
    upper_offsets: Array | None = None
    _AXES: ClassVar = ("region", "quantity")

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        return product(*map(range, self.lower.shape[:-1]), self.names)


@dataclass(frozen=True, repr=False)
class JacobianResult(_Ranges):
    """Proved bounds `lower` and `upper`, with a row for each of the `names` and a column for each of the `features`.

    `attained_lower` and `attained_upper` are estimates, from the gradients at some inputs.
    """

    features: tuple[str, ...]
    _AXES: ClassVar = ("derivative of", "by")

    @property
    def signs(self) -> Array:
        """1 where a derivative is proved positive, -1 where it is proved negative, and 0 elsewhere."""
        return np.select([self.lower > 0, self.upper < 0], [1, -1])

    def _labels(self) -> Iterator[tuple[Any, ...]]:
        return product(self.names, self.features)
