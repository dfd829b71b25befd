"""A Lipschitz bound on a region, in which the last unstable layer's phases are tied to its pre-activations.

Each neuron of that layer has a switch s, which is 1 where its pre-activation z is positive and -1 where it is negative.
It passes on (1 + s) t / 2 of its tangent t. The values of the network have the variables and the Lagrangian of
`proof/sdp/range_cuts.py`. The tangents have those of `tangents.py`, with v = +-t / 2. Add to the slope

    for the direction d:       box (1 - d^2),  or  ball (1 - |d|^2),
    for each earlier neuron:   gate (t^2 / 4 - v^2),
    for each tied neuron:      limit + on_input z + on_size s z - on_square z^2,

where the limit keeps the last from being negative. All terms in one s make s q, and s q <= switch + q^2 / (4 switch).
What is left is one quadratic in both sets of variables.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, gamma, inflate, stack, sum_up
from nnverify.arrays import Array, Vector, dense, joined
from nnverify.network.layers import Layers, Phases, require_relus
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.tangents import tangent_forms
from nnverify.proof.sdp.quadratic import Quadratic, concave_maximum
from nnverify.proof.sdp.range_cuts import CutMultipliers, cut_lagrangian, fitted, linearised, parabola_peaks

_LEAST = 1e-90


@dataclass(frozen=True)
class TiedMultipliers:
    """The multipliers above.

    `direction` has an entry per input, or one for the ball. `gates` are for the earlier unstable neurons.
    """

    values: CutMultipliers
    direction: Vector
    gates: Vector
    switches: Vector
    on_inputs: Vector
    on_sizes: Vector
    on_squares: Vector


def tied_layer(phases: Phases) -> int:
    if not phases.count:
        raise ValueError("no neuron is unstable")
    return int(np.flatnonzero(phases.counts)[-1])


@dataclass(frozen=True)
class _Tangents:
    """Rows that lie within `slack` of `matrix` times the variables, which are at most `extents`."""

    matrix: Array
    slack: Array
    extents: Array

    @classmethod
    def of(cls, layers: Layers, phases: Phases, inputs: int) -> "_Tangents":
        """Build the rows: the tangents of the unstable neurons, and last that of the output."""
        shifts = [np.select([on, unstable], [1.0, 0.5]) for on, unstable in zip(phases.active, phases.unstable)]
        sizes = [inputs, *phases.counts, 1]
        extents = np.concatenate([np.ones(inputs), np.zeros(phases.count)])
        rows, slacks, start = [], [], inputs
        for blocks, height in zip(tangent_forms(layers, inputs, shifts, phases.unstable), sizes[1:]):
            parts = [blocks.get(s, Interval(np.zeros((height, size)))).densified() for s, size in enumerate(sizes[:-1])]
            form = stack(parts, axis=1)
            rows.append(form.mid)
            slacks.append(inflate(form.radius() @ extents, len(extents)))
            layer_extents = extents[start : (start := start + height)]
            layer_extents[:] = inflate(np.abs(form.mid) @ extents + slacks[-1], len(extents))[: len(layer_extents)] / 2
        return cls(np.vstack(rows), joined(slacks), extents)


def tied_bound(layers: Layers, bounds: NeuronBounds, euclidean: bool, given: TiedMultipliers) -> float:
    """Return an upper bound on the slope of the one output of `layers`."""
    require_relus(layers, "the tied bound")
    phases, inputs = bounds.phases(), len(bounds.domain.lower)
    k = tied_layer(phases)
    neurons = np.flatnonzero(phases.unstable[k])
    count, earlier_count = len(neurons), phases.count - len(neurons)
    direction = fitted(given.direction, 1 if euclidean else inputs, _LEAST)
    gates, switches = fitted(given.gates, earlier_count, _LEAST), fitted(given.switches, count, _LEAST)
    on_inputs, on_sizes, on_squares = (
        fitted(part, count) for part in (given.on_inputs, given.on_sizes, given.on_squares)
    )

    earlier, rows = bounds.first(k), bounds.layers[k][neurons].densified()
    of_cuts = cut_lagrangian(earlier, rows.combined(Interval(on_inputs[None])), given.values)
    values, constant = of_cuts.quadratic, of_cuts.constant
    z = linearised(of_cuts.substitution, rows, np.arange(count), bounds.noise[k][neurons], None)
    tangents = _Tangents.of(layers, phases, inputs)
    width = inputs + earlier_count
    free, tied = tangents.matrix[:earlier_count, :width], tangents.matrix[earlier_count:-1, :width]
    halves = tangents.matrix[-1, width:] / 2  # of the output's weights on the tied neurons

    extents = np.concatenate([values.extents, tangents.extents[:width]])
    q = np.hstack([on_sizes[:, None] * dense(z.matrix), halves[:, None] * tied])
    q_constants = on_sizes * z.constants
    q_rounding = gamma(2) * (np.abs(q) @ extents + np.abs(q_constants))
    q_slack = np.abs(on_sizes) * z.slack + np.abs(halves) * tangents.slack[earlier_count:-1] + q_rounding

    is_squared = on_squares != 0
    of_values = np.vstack([*map(dense, values.forms), dense(z.matrix)[is_squared]])
    lagrangian = Quadratic(
        curvatures=np.concatenate([values.curvatures, np.broadcast_to(direction, inputs), gates]),
        linear=stack([values.linear, Interval(tangents.matrix[-1, :width])]),
        forms=[np.pad(of_values, ((0, 0), (0, width))), np.pad(free, ((0, 0), (len(values.extents), 0))), q],
        constants=np.concatenate([values.constants, z.constants[is_squared], np.zeros(earlier_count), q_constants]),
        on_squares=np.concatenate([values.on_squares, -on_squares[is_squared], gates / 4, inflate(0.25 / switches)]),
        extents=extents,
        inputs=values.inputs,
    )

    lower, upper = np.minimum(bounds.lower[k][neurons], 0), np.maximum(bounds.upper[k][neurons], 0)
    limits = []
    for side, low, high in ((-1, lower, 0 * lower), (1, 0 * upper, upper)):
        linear = -(Interval(on_inputs) + Interval(side * on_sizes))
        limits.append(parabola_peaks(Interval(on_squares), linear, low, high))
    # What the squares can gain, since their forms only approximate z and t.
    free_slack = tangents.slack[:earlier_count]
    drifts = [
        z.slack * np.abs(on_squares) * (2 * np.maximum(-lower, upper) + z.slack),
        free_slack * gates * (4 * tangents.extents[inputs:width] + free_slack) / 4,
    ]
    errors = inflate(np.concatenate([q_slack, tangents.slack[-1:], *drifts]), len(extents))
    return sum_up(concave_maximum(lagrangian), constant, direction, switches, np.maximum(*limits), errors)


@dataclass(frozen=True)
class TiedEvidence:
    KIND: ClassVar = "tied"
    multipliers: TiedMultipliers

    def bounds(self, problem: LipschitzProblem) -> float:
        if problem.bounds is None or problem.layers[-1].size > 1:
            raise ValueError("this kind of evidence is for one output on a region")
        return problem.arithmetic.run(tied_bound, problem.layers, problem.bounds, problem.euclidean, self.multipliers)
