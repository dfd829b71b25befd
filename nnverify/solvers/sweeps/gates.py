"""The LipSDP relaxation of a Lipschitz constant, by Burer-Monteiro sweeps.

It is Shor's relaxation with every sign pattern allowed, as in "Efficient and Accurate Estimation of Lipschitz Constants
for Deep Neural Networks".

Primal. A direction of the input lies in the unit box or ball. Each neuron turns its tangent z into some w with
(w - a z)(b z - w) >= 0, where a and b are its least and greatest slope. Each of these is a row of `rank` numbers.
Maximise the tangent of the target.
Dual. One multiplier per input and per neuron with a < b; `proof/lipschitz/` turns them into a bound.

A sweep sends rows forward as tangents G and backward as derivatives V. A neuron passes on
mix(P, Q) = (a + b) P / 2 + (b - a) |P| Q / (2 |Q|). Arrays are (target, rank, neuron).
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.deadlines import Deadline
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.solvers.kernels.gates import mix_gates
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.balanced import Balanced

_RANKS, _RANK_STEP = (8, 24), 4  # between these, the rank is about half the root of the number of constraints
_HIGHEST_RANK, _MANY_CONSTRAINTS = 32, 10_000  # with so many, a lower rank leaves the multipliers infeasible
_MOMENTUM, _CALM_SWEEPS = 0.8, 3  # the last sweeps have no momentum, so that the multipliers settle
_ROUNDING_SWEEPS = 10
_LEAST_LENGTH = 1e-6  # of a row, relative to the mean of its layer
_FLOOR_DECAY = 0.01  # a neuron that the target ignores must absorb all that the ignored ones before it pass on
_SPLIT_BONUS = 0.5  # how much a neuron's whole sensitivity counts in favour of splitting it, beside its fractional part
_FLOOR = 1e-18


@dataclass(frozen=True)
class LipSdpMultipliers:
    """The multipliers of the unit box of directions (None for the ball), and of each neuron's constraint."""

    box: Array | None
    gates: list[Array]


@dataclass(frozen=True)
class Sensitivities:
    """Per neuron, |G| |V| and G . V, times b - a. Their mean is what its freedom adds to the value, and half their
    difference is what it would cost to keep it at b."""

    lengths: Array
    agreements: Array

    @property
    def split_gains(self) -> Array:
        return ((1 + _SPLIT_BONUS) * self.lengths - np.abs(self.agreements)) / 2


def inner(left: Array, right: Array) -> Array:
    """Return inner products over the rank."""
    return np.einsum("brn,brn->bn", left, right)


def lengths(rows: Array) -> Array:
    return np.sqrt(inner(rows, rows))


class LipSdpSweeps:
    """The state of the sweeps. Each output of `passes` is a target; with `joint` there is one, their l2 norm."""

    def __init__(
        self, passes: Passes, sectors: Sectors, *, euclidean: bool, joint: bool, seed: int, rank: int | None = None
    ) -> None:
        self.network = Balanced(passes, sectors)
        self.euclidean = euclidean
        self.joint = joint
        self.inputs = passes.inputs
        self.hidden = range(len(sectors.low))
        sizes = [len(layer.bias) for layer in passes.layers]
        constraints = sum(map(np.count_nonzero, sectors.widths)) + (0 if euclidean else passes.inputs)
        usual = int(np.clip(_RANK_STEP * round(np.sqrt(constraints) / 2 / _RANK_STEP), *_RANKS))
        self.rank = rank or (_HIGHEST_RANK if constraints > _MANY_CONSTRAINTS else usual)
        random = np.random.default_rng(seed)
        targets = 1 if joint else sizes[-1]
        self.tangents = [random.standard_normal((targets, self.rank, size), passes.real) for size in sizes]
        self.top = np.zeros((targets, self.rank, sizes[-1]), passes.real)
        self.top[np.arange(targets), 0, np.arange(targets)] = 1
        self.derivatives: dict[int, Array] = {}
        self._earlier = list(self.tangents)
        self._backward(0.0)

    def _mix(self, k: int, passed: Array, other: Array, earlier: Array, lag: float) -> Array:
        """Return mix(P, Q) at layer k, where P is `passed` and Q is `other` less `lag` times `earlier`."""
        real, mixed = self.network.real, np.empty(passed.shape, passed.dtype)
        rows = (np.ascontiguousarray(part) for part in (passed, other, earlier))
        mix_gates[real](*rows, lag, self.network.kept[k], self.network.turned[k], mixed)
        return mixed

    def _lengths(self, rows: Array, whole: bool) -> Array:
        squares = inner(rows, rows)
        return np.sqrt(squares.sum(axis=1, keepdims=True) if whole else squares)[:, None] + _FLOOR

    def _ahead(self, k: int, lag: float) -> Array:
        """Return the tangents extrapolated by momentum. Only their direction counts."""
        return self.tangents[k] - lag * self._earlier[k]

    def _pulled(self, k: int, derivatives: Array, lag: float) -> Array:
        return self._mix(k, derivatives, self.tangents[k], self._earlier[k], lag)

    def _backward(self, momentum: float) -> None:
        found: dict[int, Array] = {}
        lag = momentum / (1 + momentum)
        for k in reversed(range(len(self.tangents))):
            if k in self.hidden:
                if k + 1 not in found:
                    found[k + 1] = np.zeros_like(self.tangents[k])
                rows = self._pulled(k, found[k + 1], lag)
            elif self.joint:
                rows = (ahead := self._ahead(k, lag)) / self._lengths(ahead, whole=True)
            else:
                rows = self.top
            self.network.pull(k, rows, found)
        if 0 not in found:
            found[0] = np.zeros((*self.top.shape[:2], self.inputs), self.top.dtype)
        self.derivatives = found

    def _forward(self) -> None:
        sources = [self.derivatives[0] / self._lengths(self.derivatives[0], self.euclidean)]
        self._earlier = self.tangents
        self.tangents = []
        for k in range(len(self._earlier)):
            self.tangents.append(self.network.forward(k, sources))
            if k in self.hidden:
                sources.append(self._mix(k, self.tangents[k], self.derivatives[k + 1], self.derivatives[k + 1], 0.0))

    def run(self, sweeps: int, deadline: Deadline, momentum: float = _MOMENTUM) -> None:
        for sweep in range(sweeps):
            self._forward()
            self._backward(momentum if 0 < sweep < sweeps - _CALM_SWEEPS else 0.0)
            if deadline.passed:
                break

    def _values(self) -> Array:
        return self._lengths(self.derivatives[0], self.euclidean).sum(axis=(1, 2), dtype=float)

    def estimates(self) -> Array:
        """Return an estimate per target. They approach the relaxation's value from below."""
        return self._values() * self.network.factors[-1]

    def sizes(self, rows: Array, target: int, floor: float = _LEAST_LENGTH) -> Array:
        """Return the lengths of a target's rows, none of them zero."""
        norms = lengths(rows[target][None])[0].astype(float)
        return norms + floor * norms.mean() + NEAR_ZERO

    def multipliers(self, target: int) -> LipSdpMultipliers:
        value = self._values()[target]
        gates = []
        for k in self.hidden:
            floor = _LEAST_LENGTH * _FLOOR_DECAY ** (k + 1)
            ratios = self.sizes(self.tangents[k], target) / self.sizes(self.derivatives[k + 1], target, floor)
            gates.append(value * np.square(self.network.source_factor(k + 1)) * 2 * self.network.turned[k] * ratios)
        return LipSdpMultipliers(None if self.euclidean else self.sizes(self.derivatives[0], target), gates)

    def sensitivities(self) -> Sensitivities:
        """Return each neuron's sensitivities for the first target."""
        pairs = [
            (self.tangents[k][:1], self.derivatives[k + 1][:1] * (2 * self.network.turned[k])) for k in self.hidden
        ]
        return Sensitivities(
            joined(lengths(g)[0] * lengths(v)[0] for g, v in pairs), joined(inner(g, v)[0] for g, v in pairs)
        )

    def patterns(self, count: int, seed: int) -> Array:
        """Return the first layer's sign patterns by random rounding, as (target, count, neuron).

        This ends the sweeps.
        """
        mixing = np.random.default_rng(seed).standard_normal((count, self.rank), self.top.dtype)
        mixing[:, 0] = np.abs(mixing[:, 0])
        self.tangents = self._earlier = [(mixing @ rows).reshape(-1, 1, rows.shape[2]) for rows in self.tangents]
        self.top = np.repeat(self.top[:, :1], count, axis=0)
        self._backward(0.0)
        self.run(_ROUNDING_SWEEPS, Deadline(), momentum=0.0)
        agree = (self.tangents[0] * self.derivatives[1] > 0)[:, 0]
        return np.where(self.network.turned[0] > 0, agree, self.network.kept[0] > 0).reshape(-1, count, agree.shape[1])
