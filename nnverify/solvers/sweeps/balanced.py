"""A network's tangents on scales that single precision can hold, however deep it is."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.solvers.passes import Passes

_LEAST_GAIN = 1e-30  # for a layer whose neurons are all flat


class Balanced:
    """The layers, scaled so that all tangents are of size 1. The true ones are `factors` times as large.

    `kept` and `turned` are the middle and the half width of each neuron's slopes, on those scales.
    """

    def __init__(self, passes: Passes, sectors: Sectors) -> None:
        self.layers = passes.layers
        self.real = passes.real
        self.factors: list[float] = []
        self.kept: list[Array] = []
        self.turned: list[Array] = []
        self._edges: list[dict[int, float]] = []
        # Sizes are measured on one random direction.
        sources = [np.random.default_rng(0).standard_normal((1, passes.inputs)).astype(self.real)]
        self._sizes = [1.0]
        for k, layer in enumerate(self.layers):
            largest = max((self._sizes[source] for source in layer.operators), default=1.0)
            self._edges.append({source: self._sizes[source] / largest for source in layer.operators})
            rows = self.forward(k, sources).astype(float)
            rms = float(np.sqrt(np.mean(rows**2))) or 1.0
            self._edges[k] = {source: edge / rms for source, edge in self._edges[k].items()}
            self.factors.append(largest * rms)
            if k < len(sectors.low):
                gain = max(float(np.sqrt(np.mean(sectors.gains[k] ** 2))), _LEAST_GAIN)
                self.kept.append(((sectors.low[k] + sectors.high[k]) / (2 * gain)).astype(self.real))
                self.turned.append((sectors.widths[k] / (2 * gain)).astype(self.real))
                self._sizes.append(self.factors[k] * gain)
                sources.append((rows * sectors.gains[k] / (rms * gain)).astype(self.real))

    def source_factor(self, source: int) -> float:
        return self._sizes[source]

    def forward(self, k: int, sources: Sequence[Array]) -> Array:
        """Return layer k's tangents. All arrays have their entries along the last axis."""
        leading = sources[0].shape[:-1]
        total = np.zeros((int(np.prod(leading)), len(self.layers[k].bias)), self.real) if not self._edges[k] else None
        for source, operator in self.layers[k].operators.items():
            term = operator.forward(sources[source].reshape(-1, sources[source].shape[-1]))
            term *= self._edges[k][source]
            total = term if total is None else total + term
        assert total is not None
        return total.reshape(*leading, -1)

    def pull(self, k: int, rows: Array, found: dict[int, Array]) -> None:
        for source, operator in self.layers[k].operators.items():
            pulled = operator.backward(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1)
            pulled *= self._edges[k][source]
            found[source] = found[source] + pulled if source in found else pulled
