"""Multipliers whose Lagrangian is shown to be concave by the randomised Lanczos test."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array, Vector
from nnverify.certificates.evidence.cuts import CutEvidence
from nnverify.certificates.evidence.pairs import PairEvidence
from nnverify.memory import require_memory
from nnverify.network.layers import Affine
from nnverify.proof.concavity.lanczos import CHECKED_ATTEMPTS, Trial
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.lipsdp import GateEvidence
from nnverify.proof.lipschitz.matrix_free_lipsdp import TangentCircuit
from nnverify.proof.lipschitz.problem import Steepness
from nnverify.proof.lipschitz.sparse_lipsdp import sparse_gate_bytes, substitution_counts, usual_elimination
from nnverify.proof.sdp.matrix_free import bound_by_passes
from nnverify.proof.sdp.sizes import Size, factorisation_bytes

USE_THE_TEST = "leave out --deterministic, and the randomised test checks it in little memory"


@dataclass(frozen=True)
class LanczosEvidence:
    """That the multipliers bound the row by its bias plus this `level`.

    The result is that sum itself, so it does not depend on the random vectors.
    """

    KIND: ClassVar = "lanczos"
    of: CutEvidence | PairEvidence
    level: float

    def stated(self, row: Affine) -> float:
        return float(self.level + row.bias.mid[0])

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        stated = self.stated(row)
        if bounds.arithmetic.factorises:
            neurons = len(self.of.values.gates)
            size = factorisation_bytes(Size.of_ranges(bounds), neurons, isinstance(self.of, PairEvidence))
            require_memory(size, f"factorising the matrix of a proof on {neurons:,} neurons", USE_THE_TEST)
            return max(self.of.bound(bounds, row), stated)
        for _ in range(CHECKED_ATTEMPTS):
            if bound_by_passes(bounds, row, self.of.multipliers, stated, np.inf, Trial()).bound <= stated:
                return stated
        return np.inf


@dataclass(frozen=True)
class GateLanczosEvidence:
    """That the multipliers of `GateEvidence` bound the Lipschitz constant of all targets together by this `level`."""

    KIND: ClassVar = "lanczos"
    box: Vector | None
    gates: tuple[Vector, ...]
    level: float

    def factorised(self) -> GateEvidence:
        return GateEvidence(self.box, self.gates, is_sparse=True)

    def bounds(self, steepness: Steepness) -> Array:
        layers, sectors, inputs = steepness.layers, steepness.sectors, steepness.inputs
        if steepness.arithmetic.factorises:
            entries, neurons = substitution_counts(layers, sectors, inputs)[1], steepness.phases.count
            size = sparse_gate_bytes(entries, usual_elimination(entries, neurons, layers[-1].size)[1])
            require_memory(size, f"factorising the matrix of a proof on {neurons:,} neurons", USE_THE_TEST)
            dense_if_exact = replace(self.factorised(), is_sparse=not steepness.arithmetic.is_exact)
            return np.maximum(dense_if_exact.bounds(steepness), self.level)
        circuit, box = TangentCircuit(layers, sectors, inputs), self.factorised().box_for(steepness)
        tests = (circuit.lanczos(box, self.gates, self.level, Trial()) for _ in range(CHECKED_ATTEMPTS))
        is_proved = any(circuit.passes_test(lanczos, Trial()) for lanczos in tests)
        return np.full(steepness.targets, self.level if is_proved else np.inf)
