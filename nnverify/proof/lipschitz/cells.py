"""A Lipschitz bound for few inputs: cut the inputs into cells, and enclose the Jacobian on each.

All inputs are covered by finitely many boxes in homogeneous coordinates, x = u / t. One is the cube |u| <= reach at
t = 1. The others are the faces of that cube, with t in [0, 1]. The biases become the weights of the input t, so every
pre-activation is t times its true value, up to and including the first smooth layer. A ReLU's phase stays as it is.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, stack
from nnverify.arrays import Array, joined
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers, curved_names
from nnverify.network.norms import lengths
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.jacobian import slope_patterns
from nnverify.proof.lipschitz.enclosures import slope_bounds
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.tree import Tree

_MOST_TRIED = 4  # unstable neurons, up to which a cell is bounded once for each pattern of their slopes
_ENTRIES_AT_ONCE = 2**16
_SURELY_OUTSIDE = 1 + 1e-9  # covers the rounding of a distance


def root_cells(problem: LipschitzProblem, reach: float) -> NeuronBounds:
    """Return boxes that cover the region or all inputs, with their pre-activation bounds."""
    if problem.bounds is not None:
        domain = problem.bounds.domain
        return NeuronBounds.of(problem.layers, Domain(domain.lower[None], domain.upper[None]), problem.arithmetic)
    if not 0 < reach < np.inf:
        raise ValueError("its cube is empty or not finite")
    faces = reach * np.vstack([np.eye(problem.inputs), -np.eye(problem.inputs)])
    lower = np.column_stack([np.where(faces > 0, reach, -reach), np.zeros(len(faces))])
    upper = np.column_stack([np.where(faces < 0, -reach, reach), np.ones(len(faces))])
    # Without biases, a piecewise linear network has the same slopes all along a ray, so the faces show them all.
    if curved_names(problem.layers) or any(layer.bias.largest().any() for layer in problem.layers[:-1]):
        cube = np.full(problem.inputs, reach)
        lower, upper = np.vstack([np.append(-cube, 1), lower]), np.vstack([np.append(cube, 1), upper])
    return NeuronBounds.of(_homogeneous(problem.layers, problem.inputs), Domain(lower, upper), problem.arithmetic)


def _homogeneous(layers: Layers, inputs: int) -> list[Affine]:
    def with_bias_as_weight(layer: Affine) -> Affine:
        on_inputs = layer.weights.get(0, Interval(np.zeros((layer.size, inputs)))).densified()
        weights = layer.weights | {0: stack([on_inputs, layer.bias[:, None]], axis=1)}
        return Affine(weights, Interval(np.zeros(layer.size)), activation=layer.activation)

    return list(map(with_bias_as_weight, layers))


def cell_slopes(problem: LipschitzProblem, cells: NeuronBounds) -> tuple[Array, Array]:
    """Return the least and the greatest slopes of the neurons, of shape (cell, neuron)."""
    found, is_scaled = [], True
    for layer, lower, upper in zip(cells.layers, cells.lower, cells.upper):
        if problem.bounds is None:  # on a face, dividing by t moves a value away from zero
            on_face = cells.domain.lower[:, -1:] < 1
            lower = np.where(on_face & ~(is_scaled & (lower > 0)), -np.inf, lower)
            upper = np.where(on_face & ~(is_scaled & (upper < 0)), np.inf, upper)
            is_scaled &= layer.activation.is_piecewise_linear
        found.append(layer.activation.slopes(lower, upper))
    least, most = (joined((ends[side] for ends in found), (len(cells.domain.lower),)).astype(float) for side in (0, 1))
    return least, most


def cell_bounds(problem: LipschitzProblem, cells: NeuronBounds) -> Array:
    """Bound the slope of the problem's one target on each cell. It is zero on a cell that misses the region's ball."""
    least, most = cell_slopes(problem, cells)
    unstable, found = np.count_nonzero(least != most, axis=1), np.zeros(len(least))
    followed = len(problem.layers) if curved_names(problem.layers) else 0
    rows = problem.layers[-1].size + (least.shape[1] if followed else 0)
    tried = np.where(unstable > _MOST_TRIED, 0, unstable)
    for count in np.unique(tried).tolist():
        members = np.flatnonzero(tried == count)
        step = max(1, _ENTRIES_AT_ONCE // (rows * max(layer.size for layer in problem.layers) << count))
        for batch in np.split(members, range(step, len(members), step)):
            patterns = slope_patterns(least[batch], most[batch], least[batch] != most[batch], count)
            low, high = (slopes.reshape(len(batch) << count, -1) for slopes in patterns)
            found[batch] = slope_bounds(problem, low, high, 0 if count else followed).reshape(len(batch), -1).max(1)
    if problem.bounds is not None and (ball := problem.bounds.domain).center is not None:
        gaps = np.maximum(add_down(cells.domain.lower, -ball.center), add_down(ball.center, -cells.domain.upper))
        found[lengths(gaps.clip(0), "2") > ball.radius * _SURELY_OUTSIDE] = 0
    return found


@dataclass(frozen=True)
class CellEvidence:
    """A tree of cuts for each of the `root_cells`."""

    KIND: ClassVar = "cells"
    reach: float
    trees: tuple[Tree, ...]

    def bounds(self, problem: LipschitzProblem) -> float:
        if problem.targets > 1:
            raise ValueError("this kind of evidence is for one target")
        roots = root_cells(problem := replace(problem, fixed=()), self.reach)
        pieces = zip(range(len(roots.domain.lower)), self.trees, strict=True)
        return float(
            np.max([cell_bounds(problem, cells).max() for k, tree in pieces for _, cells in tree.leaves(roots[k])])
        )
