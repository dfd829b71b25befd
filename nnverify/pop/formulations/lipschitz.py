"""A Lipschitz constant as a polynomial problem.

It follows "Semialgebraic Optimization for Lipschitz Constants of ReLU Networks".

Maximise t'g, where g is the gradient and t lies in the unit box or ball. The backward pass is lifted: neuron j
turns the derivative v_j at its output into w_j = u_j v_j, with u_j in {0, 1}, and each v and g is affine in the w.
On a region, u_j follows the sign of the pre-activation z_j, which is affine in the input x and earlier outputs h.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import TINY, Interval, gamma, inflate
from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers, Phases, require_relus
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.formulations.variables import Assembly, forward_pass
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, SIGN, Family, Problem
from nnverify.proof.condense import Condensed, Forms, ReluSystem, condense
from nnverify.proof.lipschitz.problem import LipschitzProblem


@dataclass(frozen=True)
class _Atoms:
    """The variables. `switches` and `w` have an entry per unstable neuron, which is 0 if it needs none."""

    t: Array
    switches: Array
    w: Array
    mixture: Array  # of the outputs
    x: Array
    h: Array


def lipschitz_problem(
    layers: Layers,
    inputs: int,
    phases: Phases,
    ties: ReluSystem | None,
    euclidean: bool,
    cubic: bool = False,
    arithmetic: Arithmetic = FLOATS,
) -> Problem:
    """Build the problem of the largest gradient norm.

    With several outputs, their l2 norm is meant. `ties` describes the unstable neurons on a region.
    With `cubic`, two hidden layers get the objective of degree 3 in place of the lifting.
    """
    require_relus(layers, "a named relaxation")
    outputs = layers[-1].size
    seed = (np.ones(1), np.zeros(1)) if outputs == 1 else (np.zeros(outputs), np.ones(outputs))
    backward = arithmetic.run(condense, _transposed(layers, inputs), phases.reversed(), *seed)
    backward = _in_forward_order(backward, [int(mask.sum()) for mask in phases.unstable])
    fixed = ~np.asarray(backward.neurons.matrix[:, 1:].any(axis=1))  # v is a constant, so w is a multiple of u
    cubic = cubic and outputs == 1 and not backward.neurons.matrix[:, 1:][:, ~fixed].any() and not fixed.all()
    switched: Array = fixed | cubic | (ties is not None)

    parts = Assembly()
    t = parts.variables(inputs, CONTINUOUS if euclidean else SIGN)
    switches = np.zeros(len(fixed), int)
    switches[switched] = parts.variables(int(switched.sum()), BINARY if cubic else SIGN)
    w = np.zeros(len(fixed), int)
    if not cubic:
        w[~fixed] = parts.variables(int((~fixed).sum()), CONTINUOUS)
    mixture = parts.variables(backward.inputs, CONTINUOUS)
    x = parts.variables(0 if ties is None else ties.inputs, CONTINUOUS)
    h = parts.variables(0 if ties is None else int(_feeding(ties).sum()), CONTINUOUS)
    atoms = _Atoms(t=t, switches=switches, w=w, mixture=mixture, x=x, h=h)
    u = Polynomials.monomials(switches) if cubic else (Polynomials.monomials(switches) + 1) * 0.5
    if euclidean:
        parts.unit_set("direction", t, ball=True, equality=True)
    parts.unit_set("output direction", mixture, ball=True, equality=True)

    objective = _cubic_objective(backward, fixed, t, u) if cubic else _lifted_objective(parts, backward, atoms, u)
    objective += Polynomials.constants(0.0, inflate(backward.outputs.slack.sum(), inputs))

    neuron_atoms = np.where(switched, switches, w)
    parts.families += [
        Family(t, neuron_atoms, 0.0),
        Family(neuron_atoms, x if len(x) else t, 0.5),
        Family(x, neuron_atoms, 0.5),
    ]
    parts.subsets += [(*t[k : k + 1].tolist(), *x[k : k + 1].tolist()) for k in range(inputs)]
    if ties is not None:
        _tie(parts, ties, atoms, u)
    elif fixed.any():
        parts.subsets += [(atom,) for atom in switches[fixed].tolist()]
    repair = _Repair(atoms, backward, ties, depth=len(phases.unstable), euclidean=euclidean, off=0 if cubic else -1)
    return parts.problem(objective.merged(), repair)


def _transposed(layers: Layers, inputs: int) -> list[Affine]:
    """Return the layers of the backward pass: from an output direction to the gradient."""
    depth = len(layers)
    sizes = [inputs] + [layer.size for layer in layers[:-1]]
    return [
        Affine(
            {depth - 1 - k: layer.weights[source].T for k, layer in enumerate(layers) if source in layer.weights},
            Interval(np.zeros(sizes[source])),
        )
        for source in reversed(range(depth))
    ]


def _feeding(ties: ReluSystem) -> Array:
    """Return which unstable neurons a later one depends on."""
    return np.asarray(ties.neurons.matrix[:, 1 + ties.inputs :].any(axis=0))


@dataclass(frozen=True)
class _Repair:
    """A map from any point to a feasible one. It keeps the input or the phases, and recomputes the rest."""

    atoms: _Atoms
    backward: Condensed
    ties: ReluSystem | None
    depth: int
    euclidean: bool
    off: int  # the value of a switch that is off; 1 is on

    def __call__(self, given: Array) -> Array:
        atoms, backward = self.atoms, self.backward
        point = np.concatenate([[0.0], given])  # indexed by atom
        on = point[atoms.switches] > (self.off + 1) / 2
        if self.ties is not None:
            point[atoms.x], z = forward_pass(self.ties, point[atoms.x])
            point[atoms.h] = np.maximum(z[_feeding(self.ties)], 0)
            on = z > 0
        mixture = point[atoms.mixture] = _unit(point[atoms.mixture])
        w = np.zeros(len(on))
        for _ in range(self.depth):
            v = backward.neurons.matrix @ np.concatenate([[1.0], w, mixture])
            is_nearer_v = np.abs(point[atoms.w] - v) < np.abs(point[atoms.w])
            w = np.where(np.where(atoms.switches > 0, on, is_nearer_v), v, 0)
        gradient = backward.outputs.matrix @ np.concatenate([[1.0], w, mixture])
        point[atoms.t] = _unit(gradient) if self.euclidean else np.where(gradient < 0, -1, 1)
        point[atoms.w] = w
        point[atoms.switches] = np.where(on, 1, self.off)
        return point[1:]


def region_variables(problem: Problem) -> Array:
    """Return where a point of the problem holds the scaled input x."""
    rows = next((group.polynomials for group in problem.constraints if group.name == "region"), None)
    return np.zeros(0, int) if rows is None else np.unique(rows.atoms)[1:] - 1


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector) if vector.any() else np.eye(1, len(vector))[0]


def _in_forward_order(backward: Condensed, counts: list[int]) -> Condensed:
    """Reorder the neurons from the first layer on, and the columns as 1, the neurons, then the outputs' direction."""
    pieces = np.split(np.arange(sum(counts)), np.cumsum(counts[::-1], dtype=int))
    order = np.concatenate(pieces[::-1])
    columns = np.concatenate([[0], order + 1 + backward.inputs, 1 + np.arange(backward.inputs)])
    neurons = Forms(backward.neurons.matrix[order][:, columns], backward.neurons.slack[order])
    return Condensed(
        backward.inputs,
        neurons,
        Forms(backward.outputs.matrix[:, columns], backward.outputs.slack),
        backward.scale[order],
    )


def _constants(backward: Condensed, fixed: Array) -> Polynomials:
    return Polynomials.constants(backward.neurons.matrix[fixed, 0], backward.neurons.slack[fixed])


def _lifted_objective(parts: Assembly, backward: Condensed, atoms: _Atoms, u: Polynomials) -> Polynomials:
    along_t = Forms(np.pad(backward.outputs.matrix.T, ((0, 0), (1, 0))), np.zeros(backward.outputs.matrix.shape[1]))
    tangents = parts.forms(along_t, atoms.t)[1]
    factors = [Polynomials.constants(1.0), _passed(parts, backward, atoms, u), Polynomials.monomials(atoms.mixture)]
    return (tangents * Polynomials.stack(factors)).total()


def _passed(parts: Assembly, backward: Condensed, variables: _Atoms, u: Polynomials) -> Polynomials:
    """Return each neuron's w, and add the constraints that define it."""
    w, switches = variables.w, variables.switches
    switched = switches > 0
    columns = np.concatenate([w, variables.mixture])
    free = columns > 0
    inner, fixed = w > 0, w == 0
    matrix = backward.neurons.matrix[inner]
    halves = backward.neurons.matrix[fixed, 0] / 2
    slack = backward.neurons.slack[fixed]
    on_fixed = matrix[:, 1:][:, ~free]  # there, w = (1 + s) * halves, within the slack
    rows = np.column_stack([matrix[:, 0] + on_fixed @ halves, on_fixed * halves, matrix[:, 1:][:, free]])
    noise = gamma(len(halves) + 2) * (np.abs(matrix[:, 0]) + 2 * np.abs(on_fixed) @ np.abs(halves))
    error = inflate(backward.neurons.slack[inner] + np.abs(on_fixed) @ (slack + TINY) + noise, len(halves) + 2)
    atoms, v = parts.forms(Forms(rows, error), np.concatenate([switches[fixed], columns[free]]))
    w_inner = Polynomials.monomials(w[inner])
    parts.require("backward gate", w_inner * (v - w_inner))
    tied = switched[inner]
    parts.require("backward switch", w_inner[tied] - u[inner & switched] * v[tied], equality=True)
    parts.subsets += [
        tuple(a for a in row if a) for row in np.column_stack([switches[inner], w[inner], atoms]).tolist()
    ]
    both = Polynomials.stack([u[fixed] * _constants(backward, fixed), w_inner])
    return both.regrouped(np.concatenate([np.flatnonzero(fixed), np.flatnonzero(inner)]), len(fixed))


def _cubic_objective(backward: Condensed, fixed: Array, t: Array, u: Polynomials) -> Polynomials:
    def times(matrix: Array, table: Polynomials) -> Polynomials:
        return Polynomials.linear(matrix).substituted(Polynomials.stack([Polynomials.constants(1.0), table]))

    last = (u[fixed] * _constants(backward, fixed)).regrouped(np.flatnonzero(fixed), len(fixed))
    v = times(backward.neurons.matrix, last) + Polynomials.constants(0 * backward.scale, backward.neurons.slack)
    exact = (Polynomials.monomials(t) * times(backward.outputs.matrix, u * v)).total()
    # Terms that are only rounding would each claim a block; every atom is at most 1, so one constant covers them.
    rounding = Polynomials.constants(0.0, inflate(exact.error.sum(), len(exact.error)))
    return Polynomials.of(1, exact.owner, exact.atoms, exact.value) + rounding


def _tie(parts: Assembly, ties: ReluSystem, variables: _Atoms, u: Polynomials) -> None:
    """Add the constraints that tie each switch to the sign of its pre-activation on the region."""
    x, h = variables.x, variables.h
    feeding = _feeding(ties)
    columns = np.concatenate([np.ones(1 + ties.inputs, bool), feeding])
    atoms, z = parts.forms(Forms(ties.neurons.matrix[:, columns], ties.neurons.slack), np.concatenate([x, h]))
    parts.unit_set("region", x, ties.ball)
    parts.relus(ties, np.flatnonzero(feeding), h, z)
    on = (u * z).merged()
    off = ((u - 1) * z).merged()
    parts.require("sign", (on + off).merged())
    parts.require("on", on, cut=True)
    parts.require("off", off, cut=True)
    parts.require("range", (ties.upper * on - ties.lower * off - z * z).merged(), cut=True)
    parts.require("switch", Polynomials.monomials(h) - on[feeding], equality=True, cut=True)
    parts.subsets += [*zip(variables.switches.tolist(), atoms.tolist()), *zip(h.tolist(), atoms[feeding].tolist())]


@dataclass(frozen=True)
class NamedLipschitzEvidence:
    """Evidence from a named relaxation of the `gradient_problem`."""

    KIND: ClassVar = "named"
    cubic: bool
    evidence: ProblemEvidence

    def bounds(self, problem: LipschitzProblem) -> float:
        return np.maximum(self.evidence.bound(gradient_problem(problem, self.cubic), problem.arithmetic), 0.0)


def gradient_problem(problem: LipschitzProblem, cubic: bool = False) -> Problem:
    if problem.targets > 1:
        raise ValueError("this kind of evidence is for one target")
    ties = (
        ReluSystem.of(problem.bounds, problem.layers[-1][np.zeros(0, int)], problem.phases) if problem.bounds else None
    )
    return lipschitz_problem(
        problem.layers, problem.inputs, problem.phases, ties, problem.euclidean, cubic, problem.arithmetic
    )
