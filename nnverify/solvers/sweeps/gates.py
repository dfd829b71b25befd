"""Shor's relaxation of a Lipschitz constant with free sign patterns, by sweeps of low-rank rows.

A sweep sends rows forward as tangents G and backward as derivatives V. A neuron passes on mix(P, Q): P if it is
active, nothing if it is inactive, and (P + |P| Q / |Q|) / 2 if it is unstable. Arrays are (neuron, target, rank).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array, Matrix, row_norms
from nnverify.resources import Deadline

_REAL = np.float32
_FLOOR = _REAL(1e-18)
Weights = Sequence[dict[int, Matrix]]


@dataclass(frozen=True)
class GateMultipliers:
    """For the unit box of directions, unless they lie in the ball, and for each neuron's w (z - w) = 0."""

    box: Array | None
    gates: list[Array]


def _product(matrix: Matrix, rows: Array) -> Array:
    return np.asarray(matrix @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


def _balanced(weights: Weights, inputs: int) -> tuple[list[dict[int, Matrix]], list[float]]:
    """Single-precision weights under which all tangents are of size 1, and the factor that each layer lost."""
    squares: list[Any] = [np.ones(inputs)]
    factors, result = [1.0], []
    for layer in weights:
        total = sum(((w * factors[s]) * (w * factors[s])) @ squares[s] for s, w in layer.items())
        factors.append(float(np.sqrt(np.mean(total))) or 1.0)
        squares.append(total / factors[-1] ** 2)
        result.append({s: (w * (factors[s] / factors[-1])).astype(_REAL) for s, w in layer.items()})
    return result, factors[1:]


class Sweeps:
    """Each output of the last layer is a target; with `joint` there is one, the l2 norm of them all."""

    def __init__(
        self,
        weights: Weights,
        inputs: int,
        active: Sequence[Array],
        unstable: Sequence[Array],
        outputs: int,
        euclidean: bool,
        joint: bool,
        rank: int,
        seed: int = 0,
    ) -> None:
        self.weights, self.factors = _balanced(weights, inputs)
        self.euclidean, self.joint, self.inputs = euclidean, joint, inputs
        self.kept = [(on + 0.5 * open_).astype(_REAL)[:, None, None] for on, open_ in zip(active, unstable)]
        self.turned = [(0.5 * open_).astype(_REAL)[:, None, None] for open_ in unstable]
        random, targets = np.random.default_rng(seed), 1 if joint else outputs
        self.tangents = [random.standard_normal((size, targets, rank), _REAL) for size in (*map(len, active), outputs)]
        self.top = np.zeros((outputs, targets, rank), _REAL)
        self.top[np.arange(targets), np.arange(targets), 0] = 1
        self.derivatives: dict[int, Array] = {}
        self._earlier = list(self.tangents)
        self._backward(0.0)

    def _mix(self, k: int, own: Array, other: Array) -> Array:
        return own * self.kept[k] + other * (self.turned[k] * row_norms(own) / (row_norms(other) + _FLOOR))

    def _lengths(self, rows: Array, whole: bool) -> Array:
        lengths = row_norms(rows)
        return (np.sqrt(np.square(lengths).sum(axis=0, keepdims=True)) if whole else lengths) + _FLOOR

    def _backward(self, momentum: float) -> None:
        ahead = [now + momentum * (now - before) for now, before in zip(self.tangents, self._earlier)]
        found: dict[int, Array] = {}
        for k in reversed(range(len(self.weights))):
            if k == len(self.kept):
                rows = ahead[k] / self._lengths(ahead[k], True) if self.joint else self.top
            else:
                rows = self._mix(k, found.setdefault(k + 1, 0 * ahead[k]), ahead[k])
            for source, weight in self.weights[k].items():
                found[source] = (
                    _product(weight.T, rows) + found[source] if source in found else _product(weight.T, rows)
                )
        found.setdefault(0, np.zeros((self.inputs, *self.top.shape[1:]), _REAL))
        self.derivatives = found

    def _forward(self) -> None:
        self.directions = self.derivatives[0] / self._lengths(self.derivatives[0], self.euclidean)
        sources, self._earlier, self.tangents = [self.directions], self.tangents, []
        for k, layer in enumerate(self.weights):
            products = [_product(weight, sources[source]) for source, weight in layer.items()] or [0 * self._earlier[k]]
            self.tangents.append(sum(products[1:], products[0]))
            if k < len(self.kept):
                sources.append(self._mix(k, self.tangents[k], self.derivatives[k + 1]))

    def run(self, sweeps: int, deadline: Deadline, momentum: float = 0.8) -> None:
        for sweep in range(sweeps):
            self._forward()
            self._backward(momentum if 0 < sweep < sweeps - 3 else 0.0)
            if deadline.passed:
                break

    def _values(self) -> Array:
        return self._lengths(self.derivatives[0], self.euclidean).sum(axis=(0, 2), dtype=float)

    def estimates(self) -> Array:
        """Per target; they approach the relaxation's value from below."""
        return self._values() * self.factors[-1]

    def multipliers(self, target: int) -> GateMultipliers:
        def lengths(rows: Array) -> Array:
            norms = row_norms(rows[:, target])[:, 0].astype(float)
            return norms + 1e-6 * norms.mean() + 1e-30

        value = self._values()[target]
        gates = [
            value * self.factors[k] ** 2 * lengths(self.tangents[k]) / lengths(self.derivatives[k + 1])
            for k in range(len(self.kept))
        ]
        return GateMultipliers(None if self.euclidean else lengths(self.derivatives[0]), gates)

    def stakes(self) -> tuple[Array, Array]:
        """Per neuron of the first target, |G| |V| and G . V. Their mean is what it adds to the value, and half their
        difference is what it would cost to keep it on.
        """
        none, hidden = np.zeros((0, self.top.shape[2])), range(len(self.kept))
        tangents: Array = np.concatenate([none, *(self.tangents[k][:, 0] for k in hidden)])
        derivatives: Array = np.concatenate([none, *(self.derivatives[k + 1][:, 0] for k in hidden)])
        return (row_norms(tangents) * row_norms(derivatives))[:, 0], (tangents * derivatives).sum(axis=1)

    def patterns(self, count: int, seed: int) -> list[Array]:
        """Sign patterns by random rounding and alternation: per layer, (target, count, neuron). This ends the
        sweeps.
        """
        rank = self.top.shape[2]
        mixing = np.random.default_rng(seed).standard_normal((rank, count), _REAL)
        mixing[0] = np.abs(mixing[0])
        self.tangents = self._earlier = [(rows @ mixing).reshape(len(rows), -1, 1) for rows in self.tangents]
        self.top = np.repeat(self.top[:, :, :1], count, axis=1)
        self._backward(0.0)
        self.run(10, Deadline(), momentum=0.0)
        agree = [(self.tangents[k] * self.derivatives[k + 1] > 0)[:, :, 0] for k in range(len(self.kept))]
        return [
            np.where(turned[:, 0] > 0, on, kept[:, 0] > 0).T.reshape(-1, count, len(on))
            for on, turned, kept in zip(agree, self.turned, self.kept)
        ]
