"""The bound of LipSDP without a matrix, at a cost that is linear in the network.

Each open neuron turns its tangent z into kept z + e with |e| <= turned |z|, where kept and turned are the middle and
the half width of its slopes. With the multipliers of `ellipsoid.py`, every true tangent of a unit direction d has

    the sum of d^2 / shape,  plus the sum of 2 (e^2 - turned^2 z^2) / gate,  at most 1.

If that form less |outputs|^2 / level^2 is positive definite, then the outputs' tangent is no longer than the level.
`proof/concavity/` shows this, but for a chance of 2^-80.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import add_up, inflate
from nnverify.arrays import Array, Vector, joined, positive
from nnverify.kernels.grouped import UNUSED
from nnverify.memory import require_memory
from nnverify.network.layers import Layers
from nnverify.proof.concavity.circuit import Circuit, Pass
from nnverify.proof.concavity.lanczos import CHECKED_ATTEMPTS, Lanczos, Trial, advice_for_memory
from nnverify.proof.concavity.wiring import Wiring
from nnverify.proof.lipschitz.ellipsoid import direction_shape
from nnverify.proof.lipschitz.lipsdp import LipSdpEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.sparse_lipsdp import sparse_gate_bytes, substitution_counts, usual_elimination
from nnverify.proof.pruning import PrunedNetwork

_HIGHEST_LEVEL = 1e100  # so that the outputs' weight does not underflow


class TangentCircuit:
    """The tangents of a network, for any multipliers. A neuron is open unless its slope is always 0 or always 1."""

    def __init__(self, layers: Layers, sectors: Sectors, inputs: int) -> None:
        self.wiring = Wiring(PrunedNetwork.of(layers[:-1], sectors.phases, layers[-1], True), np.ones(inputs, bool))
        self.open = self.wiring.network.phases
        low, high = self.open.of_unstable(sectors.low), self.open.of_unstable(sectors.high)
        self.kept = low / 2 + high / 2
        self.turned = np.maximum(add_up(high, -self.kept), add_up(self.kept, -low))

    def lanczos(self, box_weights: Array | None, gates: Sequence[Array], level: float, trial: Trial) -> Lanczos:
        """Start the test of the form above, with each variable scaled so that its own square has the weight 1."""
        if not level > 0:
            raise ValueError("its level is not positive")
        wiring, outputs = self.wiring, self.wiring.targets[-1]
        by_layer = zip(gates, self.open.unstable, strict=True)
        scales = np.sqrt(joined(positive(layer, len(mask))[mask] for layer, mask in by_layer) / 2)
        on_direction = inflate(np.sqrt(direction_shape(box_weights, len(wiring.inputs))))
        on_squares = np.append(self.turned / scales, np.full(len(outputs), 1 / min(level, _HIGHEST_LEVEL)))
        squared, products = np.append(wiring.z, outputs), wiring.products(np.append(on_direction, scales), self.kept)
        passes = Pass(Circuit(wiring.variables, wiring.slots, products, squared, squared, inflate(on_squares**2, 3)))
        random = np.random.default_rng(trial.seed)
        return Lanczos(passes, passes.measured_gain(random), random, None, trial.caution)

    def passes_test(self, lanczos: Lanczos, trial: Trial) -> bool:
        """Take steps until the form is shown to be definite, or cannot be."""
        doubt = trial.caution * self._uncertainty(lanczos.passes)
        while 2 * lanczos.gain * doubt < 1 and lanczos.steps < trial.most_steps and not trial.is_stopped():
            lanczos.step()
            error = 2 * doubt * lanczos.reach  # of the injections that make up for uncertain weights, for a unit vector
            needed = inflate(error * (2 * lanczos.reach + lanczos.gain * error), 6)
            if not lanczos.most_provable > needed or lanczos.least_eigenvalue > needed:
                return lanczos.least_eigenvalue > needed
        return False

    def _uncertainty(self, passes: Pass) -> float:
        """Return an upper bound on the scaled norm of what the weights' radii can add to the circuit's matrix.

        It is the root of the largest absolute sum of a row times that of a column.
        """
        inverse_scales, count = passes.inverse_scales[: passes.slots], 0
        rows, columns = np.zeros((2, passes.slots + 1))  # the last entry takes what has no slot
        for applied in itertools.chain(*self.wiring.applications):
            if (radii := applied.part.radii()) is None:
                continue
            to, by, forward, backward = applied.rows, applied.columns, radii.forward, radii.backward
            if applied.is_adjoint:
                to, by, forward, backward = by, to, backward, forward
            left = np.where(to == UNUSED, 0, inverse_scales[to])
            right = np.where(by == UNUSED, 0, 1 / inverse_scales[by])
            rows[to] += left * inflate(forward(right), len(right))
            columns[by] += right * inflate(backward(left), len(left))
            count += 1
        return float(inflate(np.sqrt(inflate(rows.max() * columns.max(), 2 * count + 8))))


@dataclass(frozen=True)
class LipSdpLanczosEvidence:
    """That the multipliers of `LipSdpEvidence` bound the Lipschitz constant of all targets together by this `level`."""

    KIND: ClassVar = "lanczos"
    box: Vector | None
    gates: tuple[Vector, ...]
    level: float

    def factorised(self) -> LipSdpEvidence:
        return LipSdpEvidence(self.box, self.gates, is_sparse=True)

    def bounds(self, problem: LipschitzProblem) -> Array:
        layers, sectors, inputs = problem.layers, problem.sectors, problem.inputs
        if problem.arithmetic.factorises:
            entries, neurons = substitution_counts(layers, sectors, inputs)[1], problem.phases.count
            size = sparse_gate_bytes(entries, usual_elimination(entries, neurons, layers[-1].size)[1])
            require_memory(size, f"factorising the matrix of a proof on {neurons:,} neurons", advice_for_memory())
            dense_if_exact = replace(self.factorised(), is_sparse=not problem.arithmetic.is_exact)
            return np.maximum(dense_if_exact.bounds(problem), self.level)
        circuit, box = TangentCircuit(layers, sectors, inputs), self.factorised().box_for(problem)
        tests = (circuit.lanczos(box, self.gates, self.level, Trial()) for _ in range(CHECKED_ATTEMPTS))
        is_proved = any(circuit.passes_test(lanczos, Trial()) for lanczos in tests)
        return np.full(problem.targets, self.level if is_proved else np.inf)
