"""The claim that a network is no steeper than a number."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence, proved_maximum
from nnverify.proof.condense import ReluSystem
from nnverify.proof.definite import largest_eigenvalue_bound
from nnverify.proof.layers import Affine, Layers, Phases
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers.ellipsoid import output_shape
from nnverify.proof.multipliers.relu_program import ReluMultipliers
from nnverify.proof.multipliers.relu_quadratic import relu_bound
from nnverify.proof.norms import absolute_product, norm_product
from nnverify.proof.rounding import Interval, inflate, stack
from nnverify.proof.trees import LEAF, Slopes, children, slope_bounds

if TYPE_CHECKING:
    from nnverify.pop.problem import Problem


@dataclass(frozen=True)
class Steepness:
    """The largest dual norm of the gradient of each output of `layers`; with `joint`, the l2 norm of their Jacobian.

    `bounds` holds the ranges on the region, if there is one. `fixed` are the neurons that a search has put on (1) or
    off (-1). Without `pinned`, neurons that the ranges show to be stable stay free.
    """

    layers: Layers
    inputs: int
    euclidean: bool
    joint: bool
    bounds: NeuronBounds | None = None
    pinned: bool = True
    fixed: tuple[tuple[int, int], ...] = ()

    @property
    def targets(self) -> int:
        return 1 if self.joint else self.layers[-1].size

    def only(self, targets: Array | list[int]) -> "Steepness":
        return (
            self if self.joint else replace(self, layers=[*self.layers[:-1], self.layers[-1][np.array(targets, int)]])
        )

    def _place(self, neuron: int) -> tuple[int, int]:
        ends = np.cumsum([0, *(layer.size for layer in self.layers[:-1])])
        if not 0 <= neuron < ends[-1]:
            raise ValueError(f"there is no neuron {neuron}")
        k = int(np.searchsorted(ends, neuron, "right")) - 1
        return k, int(neuron - ends[k])

    def _number(self, k: int, place: int) -> int:
        if not (0 <= k < len(self.layers) - 1 and 0 <= place < self.layers[k].size):
            raise ValueError(f"there is no neuron {place} in layer {k}")
        return sum(layer.size for layer in self.layers[:k]) + place

    @cached_property
    def phases(self) -> Phases:
        phases = self.bounds.phases() if self.bounds and self.pinned else Phases.free(self.layers)
        for neuron, side in self.fixed:
            k, place = self._place(neuron)
            phases.active[k][place], phases.unstable[k][place] = side > 0, False
        return phases

    def problem(self, cubic: bool = False) -> "Problem":
        """For one target."""
        from nnverify.formulations.lipschitz import lipschitz_problem

        ties = ReluSystem.of(self.bounds, self.layers[-1][np.zeros(0, int)], self.phases) if self.bounds else None
        return lipschitz_problem(self.layers, self.inputs, self.phases, ties, self.euclidean, cubic)

    def parts(self, axis: int, position: float) -> list["Steepness"]:
        """The two sides of a cut, as in `proof.trees`."""
        nodes = self.bounds and children(
            self.bounds[None], np.array([axis]), np.array([position]), len(self.layers) > 2 or axis < self.inputs
        )
        fixed = [((axis - self.inputs, side),) * (axis >= self.inputs) for side in (-1, 1)]
        return [replace(self, bounds=nodes and nodes[k], fixed=self.fixed + fixed[k]) for k in range(2)]

    def sign_rows(self) -> Affine:
        """Rows that are all not negative wherever the fixed neurons have their phases."""
        rows = [self.layers[k][np.array([place])].densified() for k, place in (self._place(n) for n, _ in self.fixed)]
        widths = {source: weight.shape[1] for row in rows for source, weight in row.weights.items()}
        weights = {
            s: stack([row.weights.get(s, Interval(np.zeros((1, width)))) for row in rows])
            for s, width in widths.items()
        }
        signs = Interval(np.diag([float(side) for _, side in self.fixed]))
        return Affine(weights, stack([row.bias for row in rows])).combined(signs)

    def conflicts(self, step: Evidence) -> ReluSystem:
        """A row per neuron of the step: its pre-activation with the step's sign, plus weighted ones of fixed neurons.

        The fixed ones are signed to be not negative here, so a negative row leaves its neuron only the other phase.
        """
        if self.bounds is None:
            raise ValueError("phases can be implied only on a region")
        k, sides = int(step["layer"]), dict(self.fixed)
        given, neurons = (np.array(step[key], int).ravel().tolist() for key in ("given", "neurons"))
        weights = np.clip(np.nan_to_num(np.array(step["weights"], float)), 0, 1e100).reshape(len(neurons), len(given))
        own = np.diag(np.where(np.ravel(step["signs"]) > 0, 1.0, -1.0))
        mixtures = np.hstack([own, weights * [sides[self._number(k, place)] for place in given]])
        rows = self.layers[k][np.array(neurons + given)].densified().combined(Interval(mixtures))
        return ReluSystem.of(self.bounds.first(k), rows)

    def implied(self, step: Evidence) -> "Steepness":
        """The same node, with the phases fixed that the step's multipliers prove."""
        system, fixed = self.conflicts(step), list(self.fixed)
        neurons = np.array(step["neurons"], int).ravel().tolist()
        entries = zip(neurons, np.ravel(step["signs"]), step["multipliers"], strict=True)
        for row, (place, sign, packed) in enumerate(entries):
            if relu_bound(system, row, ReluMultipliers.unpacked(packed, len(system.lower))) < 0:
                fixed.append((self._number(int(step["layer"]), place), -1 if sign > 0 else 1))
        return replace(self, fixed=tuple(fixed))

    def proved(self, evidence: Evidence) -> Array:
        """An upper bound for each target."""
        kind = evidence["kind"]
        with np.errstate(all="ignore"):
            if kind == "product":
                return norm_product(self.layers, self.euclidean, self.joint)
            if kind == "absolute":
                sums = absolute_product(self.layers, self.phases, self.inputs)
                return np.array([inflate(np.linalg.norm(sums), len(sums) + 2)]) if self.joint else sums
            if kind == "gates":
                return self._by_gates(evidence)
            if self.targets > 1:
                raise ValueError("this kind of evidence is for one target")
            if kind == "empty":
                slopes = Slopes(evidence["mixtures"], evidence["below"], evidence["extra"])
                return np.array(
                    [0.0 if self.bounds and slope_bounds(self.bounds, self.sign_rows(), slopes)[0] < 0 else np.inf]
                )
            if kind == "tree":
                return np.array([self._by_tree(evidence)])
            return np.array([max(0.0, proved_maximum(self.problem(evidence["cubic"]), evidence))])

    def _by_gates(self, evidence: Evidence) -> Array:
        box = None if self.euclidean else np.asarray(evidence["box"], dtype=float)
        shape = output_shape(self.layers, self.phases, self.inputs, box, evidence["gates"])
        if shape is None:
            return np.full(self.targets, np.inf)
        return inflate(np.sqrt([largest_eigenvalue_bound(shape)] if self.joint else shape.diagonal()))

    def _by_tree(self, evidence: Evidence) -> float:
        """A node's bound is the least of its own and its ancestors'; only nodes that have evidence are bounded."""
        highest, pending, seen = 0.0, [(0, self, np.inf)], 0
        while pending:
            number, node, bound = pending.pop()
            axis, position, first, own, *steps = evidence["nodes"][number]
            if (seen := seen + 1) > len(evidence["nodes"]) or (own is not None and own["kind"] == "tree"):
                raise ValueError("its nodes do not form a tree")
            for step in steps:
                node = node.implied(step)
            bound = bound if own is None else min(bound, float(node.proved(own)[0]))
            if axis == LEAF:
                highest = max(highest, bound)
            else:
                pending += [(first + k, part, bound) for k, part in enumerate(node.parts(axis, position))]
        return highest
