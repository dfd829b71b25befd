"""Ranges of the pre-activations, tightened beyond plain linear bounds where that pays."""

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.ranges import apply_step, signed_rows
from nnverify.formulations.variables import forward_pass
from nnverify.proof.condense import ReluSystem
from nnverify.proof.layers import Affine, Layers, weight_count
from nnverify.proof.linear import Domain, NeuronBounds
from nnverify.resources import Deadline
from nnverify.search.branching.linear_nodes import branch_with_relaxations
from nnverify.search.semidefinite import RowResult, negative_rows
from nnverify.search.slopes import tune, usual_slopes

_SLOPE_STEPS, _MOST_NODES = 12, 15


def presolve(
    layers: Layers, domain: Domain, deadline: Deadline, effort: float = 0.0
) -> tuple[NeuronBounds, list[Evidence]]:
    """The ranges, and per layer the steps that prove them. `effort` is the multiplications that each step may take."""
    bounds, record = NeuronBounds(layers, domain), []
    while not bounds.complete:
        k = len(bounds.lower)
        earlier = bounds.first(k)
        bounds.add_layer(backward=False)
        done = bounds.tighten_last(lambda: deadline.passed)
        steps: list[Evidence] = []
        if earlier.phases().count and any(layers[k].weights):
            for search in (_by_slopes, _by_relaxation):
                if not deadline.passed and len(
                    open_ := np.flatnonzero((bounds.lower[k] <= 0) & (bounds.upper[k] >= 0))
                ):
                    for step in search(earlier, bounds, open_, effort, deadline):
                        apply_step(bounds, step)
                        steps.append(step)
        record.append({"backward": done, "steps": steps})
    return bounds, record


def _value_at(points: Array, layers: Layers, rows: Affine) -> Array:
    sources = [points]
    for layer in layers:
        sources.append(np.maximum(layer(sources), 0))
    return rows(sources)


def rare_signs(bounds: NeuronBounds, k: int) -> tuple[Array, Array]:
    """For layer k, the sign that each neuron does not have at the centre, and its distance from zero there."""
    values = _value_at(bounds.domain.enclosure()[0], bounds.layers[:k], bounds.layers[k])
    return np.where(values > 0, -1.0, 1.0), np.abs(values)


class _Turns:
    """Whether `goal` is positive near a point, so that no search can show it negative."""

    def __init__(self, earlier: NeuronBounds, goal: Affine) -> None:
        self.domain, self.layers, self.goal, self.visits = earlier.domain, earlier.layers[: len(earlier.lower)], goal, 0

    def __call__(self, points: Array) -> bool:
        self.visits += 1
        offset, scale = self.domain.enclosure()
        steps = points - offset
        outward = scale * (np.sign(steps) if self.domain.center is None else unit_rows(steps))
        return bool(_value_at(offset + np.concatenate([steps, outward]), self.layers, self.goal).max() > 0)


def _by_slopes(
    earlier: NeuronBounds, bounds: NeuronBounds, neurons: Array, effort: float, deadline: Deadline
) -> list[Evidence]:
    k = len(earlier.lower)
    work = weight_count(bounds.layers[:k]) + 300 * sum(layer.size for layer in bounds.layers[:k])
    if 4 * _SLOPE_STEPS * len(neurons) * work > effort:
        return []
    steps = []
    for sign in (1.0, -1.0):
        rows = signed_rows(bounds.layers[k], neurons, np.full(len(neurons), sign))
        tuned = tune(earlier, rows, usual_slopes(earlier, np.eye(len(neurons))), _SLOPE_STEPS, deadline)
        steps.append({"kind": "slopes", "neurons": neurons, "sign": sign, "below": tuned.slopes.below})
    return steps


def _by_relaxation(
    earlier: NeuronBounds, bounds: NeuronBounds, neurons: Array, effort: float, deadline: Deadline
) -> list[Evidence]:
    """Try to show that each neuron keeps the sign that it has at the centre."""
    k, phases = len(earlier.lower), earlier.phases()
    inputs, shallow = len(bounds.domain.lower), not phases.is_deep
    cost = (
        len(neurons) * phases.count * (inputs + phases.count) * ((100 + phases.count) if shallow else 40 * phases.count)
    )
    if cost + len(neurons) * (2e7 if shallow else 1e9) > effort:
        return []
    signs = rare_signs(bounds, k)[0][neurons]
    system = ReluSystem.of(earlier, signed_rows(bounds.layers[k], neurons, signs))
    found = dict(negative_rows(system, deadline, prove=False))
    rows = np.array([row for row, result in found.items() if result.estimate < 0], dtype=int)
    multipliers = np.array([found[row].multipliers for row in rows])
    steps = [{"kind": "relaxation", "neurons": neurons[rows], "signs": signs[rows], "multipliers": multipliers}] * bool(
        len(rows)
    )
    nodes_left = effort / 3.5 / (cost / len(neurons) + 1e8) * shallow
    for row in _near_misses(system, found):
        if nodes_left < _MOST_NODES or deadline.passed:
            break
        goal = signed_rows(bounds.layers[k], neurons[[row]], signs[[row]])
        turns = _Turns(earlier, goal)
        tree = branch_with_relaxations(earlier, goal, np.ones(1), turns, deadline, _MOST_NODES)
        nodes_left -= 2 * turns.visits + 1
        if tree is not None:
            steps.append({"kind": "search", "neuron": neurons[row], "sign": signs[row], "tree": tree.evidence()})
    return steps


def _near_misses(system: ReluSystem, found: dict[int, RowResult]) -> list[int]:
    """The rows whose bound is just above zero while the relaxation's own input stays below, nearest first."""
    shares = {}
    for row, result in found.items():
        inputs, values = forward_pass(system, result.mean * 1e3)
        attained = system.outputs.matrix[row] @ np.concatenate([[1.0], inputs, np.maximum(values, 0)])
        if result.estimate >= 0 > attained:
            shares[row] = result.estimate / (result.estimate - attained)
    return sorted(shares, key=shares.__getitem__)
