"""The relaxation of `proof/lipschitz/tied.py`, by LipSDP sweeps and range-cut sweeps that meet at the tied layer.

Each tied neuron has a switch s, a unit row. The tangents pull it along p, their part of the objective. The values hold
it by constraints with the neuron's range -w <= z <= u, whose multipliers take a step in each sweep:

    (1 + s) z >= 0,   (s - 1) z >= 0,   (u + w) s z / 2 + (u - w) z / 2 - z^2 >= 0.
"""

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined, row_dots
from nnverify.deadlines import Deadline
from nnverify.kernels.lanes import LANES
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.tied import TiedMultipliers, tied_layer
from nnverify.solvers.kernels.sweeps import BACKWARD, FORWARD
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.dual import Dual, Padding
from nnverify.solvers.sweeps.gates import LipSdpSweeps, lengths
from nnverify.solvers.sweeps.range_cuts import CutRelaxation, Workspace

_FREE_SWEEPS = 10
_MOMENTUM = 0.7
# Shares of the step that would meet a constraint, if its normal were all across the switch. Neurons between the inputs
# and the tied layer answer late, so longer steps would swing.
_STEP, _DEEP_STEP = 0.5, 0.01
_SETTLING_SWEEPS = 60  # after which the first kind of step is halved
_LEAST_PULL = 0.01  # of the mean
_LEAST_SPREAD = 1e-7  # of the squared width, so that a step is finite
_AVERAGED_SHARE, _AVERAGED_SHARE_OF_SWITCHES = 0.15, 0.25  # of the sweeps so far


class _Switches:
    """The switches of the tied layer.

    The multipliers are those of the three constraints, and the length of the whole pull on the switch.
    Rows are (neuron, rank).
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        upper, depth, one = np.maximum(upper, 0), np.maximum(-lower, 0), np.ones(len(upper))
        self.blur = _LEAST_SPREAD * np.square(upper + depth) + NEAR_ZERO
        # The constraints' coefficients of z, s z and -z^2, as (kind, constraint, neuron).
        self.coefficients = np.array(
            [[one, -one, (upper - depth) / 2], [one, one, (upper + depth) / 2], [0 * one, 0 * one, one]]
        )
        self.multipliers, self.averages = np.zeros((2, 4, len(upper)))

    def totals(self, multipliers: Array) -> Array:
        return (self.coefficients * multipliers[:3]).sum(axis=1)

    def respond(self, z: Array, p: Array, step: float) -> Array:
        """Take a step in the multipliers, and return the switches."""
        mean, pp, pz, zz = z[:, 0], row_dots(p, p), row_dots(p, z), row_dots(z, z)
        least = _LEAST_PULL**2 * pp.mean() + NEAR_ZERO
        on_size = self.totals(self.multipliers)[1]
        for multiplier, on_input, size, on_square in zip(self.multipliers, *self.coefficients):
            pull = np.sqrt(np.maximum(pp + on_size * (2 * pz + on_size * zz), 0) + least)
            value = on_input * mean + size * (pz + on_size * zz) / pull - on_square * zz
            change = np.maximum(-multiplier, -step * value * pull / (size * size * (zz + self.blur) + NEAR_ZERO))
            multiplier += change
            on_size = on_size + change * size
        whole = p + z * on_size[:, None]
        self.multipliers[3] = np.sqrt(row_dots(whole, whole) + least)
        return whole / self.multipliers[3, :, None]


class TiedSweeps(LipSdpSweeps):
    """The sweeps of the tied relaxation, for the one output of `passes`."""

    def __init__(self, passes: Passes, sectors: Sectors, bounds: NeuronBounds, *, euclidean: bool, seed: int) -> None:
        self.layer = -1
        super().__init__(passes, sectors, euclidean=euclidean, joint=False, seed=seed, rank=LANES)
        super().run(_FREE_SWEEPS, Deadline())
        self.masks = bounds.phases().unstable
        self.layer = k = tied_layer(bounds.phases())
        self.neurons = np.flatnonzero(self.masks[k])
        relaxation = CutRelaxation(passes, bounds.first(k), bounds.layers[k][self.neurons], with_outputs=True)
        self.values = relaxation.sweeps(None)
        self._work = Workspace(self.values)
        self.switches = _Switches(bounds.lower[k][self.neurons], bounds.upper[k][self.neurons])
        self.is_deep = bounds.phases().is_deep
        self.unit = float(lengths(self._pull(self.derivatives[k + 1], self.tangents[k])).max()) or 1.0
        self.averages = self._lengths_of_rows()

    def _pull(self, derivatives: Array, tangents: Array) -> Array:
        return (self.network.turned[self.layer] * derivatives[:, :1] * tangents)[:, :, self.neurons]

    def _pulled(self, k: int, derivatives: Array, lag: float) -> Array:
        if k != self.layer:
            return super()._pulled(k, derivatives, lag)
        pull = self._pull(derivatives, self._ahead(k, lag))[0].T / ((1 - lag) * self.unit)
        rows = derivatives * self.network.kept[k]
        shares = (self.network.turned[k] * derivatives[:, :1])[:, :, self.neurons]
        rows[:, :, self.neurons] += shares * self._sweep_values(pull.astype(float)).T
        return rows

    def _sweep_values(self, pull: Array) -> Array:
        """Run one range-cut sweep, in which the switches respond to the tangents' pull, and return the switches."""
        values, work, switches = self.values, self._work, self.switches
        outputs = values.network.outputs
        work.sweep(1, FORWARD)
        z = work.room.values[0, outputs].astype(float)
        z[:, 0] += values.network.output_offsets
        s = switches.respond(z, pull, _DEEP_STEP if self.is_deep else _STEP / (1 + values.count / _SETTLING_SWEEPS))
        on_input, on_size, on_square = switches.totals(switches.multipliers)
        on_z = s * on_size[:, None] - 2 * on_square[:, None] * z
        on_z[:, 0] += on_input
        work.room.pulls[0, outputs], work.curvatures[:] = on_z, on_square
        work.sweep(1, BACKWARD)
        values.estimate += float(on_input @ z[:, 0] + on_size @ row_dots(s, z) - on_square @ row_dots(z, z))
        rate = min(1.0, 1 / (_AVERAGED_SHARE_OF_SWITCHES * values.count))
        switches.averages += rate * (switches.multipliers - switches.averages)
        return s

    def _lengths_of_rows(self) -> list[Array]:
        """Return the lengths of the derivatives at the inputs, and of each earlier layer's tangents and derivatives."""
        pairs = ((self.tangents[k], self.derivatives[k + 1]) for k in range(self.layer))
        return [self.sizes(rows, 0) for rows in (self.derivatives[0], *(rows for pair in pairs for rows in pair))]

    def run(self, sweeps: int, deadline: Deadline, momentum: float = _MOMENTUM) -> None:
        for _ in range(sweeps):
            self._forward()
            self._backward(momentum)
            rate = min(1.0, 1 / (_AVERAGED_SHARE * self.values.count))
            self.averages = [old + rate * (new - old) for old, new in zip(self.averages, self._lengths_of_rows())]
            if deadline.passed:
                break

    def estimates(self) -> Array:
        return super().estimates() + self.values.estimate * self.unit * self.network.factors[-1]

    def tied_multipliers(self, padding: float) -> TiedMultipliers:
        """Return the multipliers. Each stage on the way to the switches is padded by this share more than the next."""
        whole = self.network.factors[-1]
        scale = self.unit * whole
        at_inputs, *others = self.averages
        growth = 1 + padding
        gates: list[Array] = []
        for k in reversed(range(self.layer)):
            if self.masks[k].any():
                growth *= 1 + padding
                ratios = others[2 * k + 1] / (
                    others[2 * k] * self.network.factors[k] * self.network.source_factor(k + 1)
                )
                gates.insert(0, growth * whole * ratios[self.masks[k]])
        direction = np.array([np.linalg.norm(at_inputs)]) if self.euclidean else at_inputs
        on_inputs, on_sizes, on_squares = scale * self.switches.totals(self.switches.averages)
        return TiedMultipliers(
            values=Dual(self.values, scale).evidence(Padding(0.0, 2 * padding)).values,
            direction=growth * (1 + padding) * whole * direction / 2,
            gates=joined(gates),
            switches=(1 + padding) * scale * (self.switches.averages[3] + NEAR_ZERO) / 2,
            on_inputs=on_inputs,
            on_sizes=on_sizes,
            on_squares=on_squares,
        )
