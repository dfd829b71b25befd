"""Shor's relaxation of a Lipschitz constant with free sign patterns, by sweeps of low-rank rows.

Primal. A direction of the input lies in the unit box or ball, and each unstable neuron turns its tangent z into some
w with w (z - w) = 0. Each of these is a row of `rank` numbers. Maximise the tangent of the target.
Dual. One multiplier per input and per unstable neuron; `proof/multipliers/ellipsoid.py` turns them into a bound.

A sweep sends rows forward as tangents G and backward as derivatives V. A neuron passes on mix(P, Q): P if it is
active, nothing if it is inactive, and (P + |P| Q / |Q|) / 2 if it is unstable. Arrays are (neuron, target, rank).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, Matrix, row_norms
from nnverify.proof.layers import Layers, Phases
from nnverify.resources import Deadline

_RANKS, _RANK_STEP = (8, 32), 4  # between these, the rank is about half the root of the number of constraints
_MOMENTUM, _CALM_SWEEPS = 0.8, 3  # the last sweeps have no momentum, so that the multipliers settle
_ROUNDING_SWEEPS = 10
_LEAST_LENGTH = 1e-6  # of a row, relative to the mean of its layer
_SPLIT_BONUS = 0.5  # how much a neuron's whole stake counts in favour of cutting it, beside its doubt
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


@dataclass(frozen=True)
class Stakes:
    """Per neuron, |G| |V| and G . V. Their mean is what it adds to the value, and half their difference is what it
    would cost to keep it on."""

    lengths: Array
    agreements: Array

    @property
    def doubts(self) -> Array:
        return ((1 + _SPLIT_BONUS) * self.lengths - np.abs(self.agreements)) / 2


class GateSweeps:
    """Each output of the last layer is a target; with `joint` there is one, the l2 norm of them all."""

    def __init__(self, layers: Layers, inputs: int, phases: Phases, *, euclidean: bool, joint: bool, seed: int) -> None:
        weights = [{source: weight.mid for source, weight in layer.weights.items()} for layer in layers]
        self.weights, self.factors = _balanced(weights, inputs)
        self.euclidean = euclidean
        self.joint = joint
        self.inputs = inputs
        active = phases.active
        outputs = layers[-1].size
        constraints = phases.count + (0 if euclidean else inputs)
        rank = int(np.clip(_RANK_STEP * round(np.sqrt(constraints) / 2 / _RANK_STEP), *_RANKS))
        self.turned = [np.where(mask, 0.5, 0).astype(_REAL)[:, None, None] for mask in phases.unstable]
        self.kept = [np.where(on[:, None, None], 1, turned) for on, turned in zip(active, self.turned)]
        random = np.random.default_rng(seed)
        targets = 1 if joint else outputs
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
                pulled = _product(weight.T, rows)
                found[source] = found[source] + pulled if source in found else pulled
        found.setdefault(0, np.zeros((self.inputs, *self.top.shape[1:]), _REAL))
        self.derivatives = found

    def _forward(self) -> None:
        self.directions = self.derivatives[0] / self._lengths(self.derivatives[0], self.euclidean)
        sources = [self.directions]
        self._earlier = self.tangents
        self.tangents = []
        for k, layer in enumerate(self.weights):
            products = [_product(weight, sources[source]) for source, weight in layer.items()] or [0 * self._earlier[k]]
            self.tangents.append(sum(products[1:], products[0]))
            if k < len(self.kept):
                sources.append(self._mix(k, self.tangents[k], self.derivatives[k + 1]))

    def run(self, sweeps: int, deadline: Deadline, momentum: float = _MOMENTUM) -> None:
        for sweep in range(sweeps):
            self._forward()
            self._backward(momentum if 0 < sweep < sweeps - _CALM_SWEEPS else 0.0)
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
            return norms + _LEAST_LENGTH * norms.mean() + NEAR_ZERO

        value = self._values()[target]
        gates = [
            value * self.factors[k] ** 2 * lengths(self.tangents[k]) / lengths(self.derivatives[k + 1])
            for k in range(len(self.kept))
        ]
        return GateMultipliers(None if self.euclidean else lengths(self.derivatives[0]), gates)

    def stakes(self) -> Stakes:
        """Of the first target."""
        none = np.zeros((0, self.top.shape[2]))
        hidden = range(len(self.kept))
        tangents: Array = np.concatenate([none, *(self.tangents[k][:, 0] for k in hidden)])
        derivatives: Array = np.concatenate([none, *(self.derivatives[k + 1][:, 0] for k in hidden)])
        return Stakes((row_norms(tangents) * row_norms(derivatives))[:, 0], (tangents * derivatives).sum(axis=1))

    def patterns(self, count: int, seed: int) -> list[Array]:
        """Sign patterns by random rounding, of shape (target, count, neuron) per layer. This ends the sweeps."""
        rank = self.top.shape[2]
        mixing = np.random.default_rng(seed).standard_normal((rank, count), _REAL)
        mixing[0] = np.abs(mixing[0])
        self.tangents = self._earlier = [(rows @ mixing).reshape(len(rows), -1, 1) for rows in self.tangents]
        self.top = np.repeat(self.top[:, :, :1], count, axis=1)
        self._backward(0.0)
        self.run(_ROUNDING_SWEEPS, Deadline(), momentum=0.0)
        agree = [(self.tangents[k] * self.derivatives[k + 1] > 0)[:, :, 0] for k in range(len(self.kept))]
        return [
            np.where(turned[:, 0] > 0, on, kept[:, 0] > 0).T.reshape(-1, count, len(on))
            for on, turned, kept in zip(agree, self.turned, self.kept)
        ]
