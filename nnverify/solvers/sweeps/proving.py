"""One attempt to prove a bound from some sweeps: by the Lanczos test, or by a factorisation where that is as quick."""

import hashlib
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.saving import packed, plain
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine, Layers
from nnverify.proof.concavity.lanczos import Trial
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.rows import RowMultipliers
from nnverify.proof.sdp.matrix_free import LanczosEvidence, bound_by_passes
from nnverify.solvers import costs
from nnverify.solvers.sweeps.dual import Dual, Padding

_TOLERANCE, _LEAST_TOLERANCE = 0.01, 1e-7  # of what the padding costs, and of the row's size
_MOST_STEPS, _CAUTION = 600, 2.0


@dataclass(frozen=True)
class Goal:
    """The one row that is to be bounded, on these ranges."""

    bounds: NeuronBounds
    row: Affine


@dataclass(frozen=True)
class ProofAttempt:
    """`bound` is proved by `multipliers`, or infinite. The Lagrangian reaches about `peak`, or is not concave."""

    bound: float
    multipliers: RowMultipliers | None
    peak: float


def trial_for(evidence: object, layers: Layers, ranges: list[Array], deadline: Deadline) -> Trial:
    """Seed a test with a hash of all that makes its matrix. So a run repeats, yet nothing can adapt to the vectors."""
    weights = [weight.digest for layer in layers for weight in layer.weights.values()]
    pieces = [packed(plain(evidence))[1], *weights, *(array.tobytes() for array in ranges)]
    seed = int.from_bytes(hashlib.sha256(b"".join(pieces)).digest())
    return Trial(seed, _MOST_STEPS, lambda: deadline.passed, _CAUTION)


def attempt(
    dual: Dual, goal: Goal, padding: Padding, allowance: float, ceiling: float, deadline: Deadline
) -> ProofAttempt:
    """Try to prove a bound below the `ceiling`, with multipliers as `Dual.evidence` makes them."""
    factorises = costs.factorises(dual.relaxation.size, has_pairs=bool(dual.sweeps.pairs))
    evidence = dual.evidence(padding, allowance, factorises)
    if factorises:
        bound = evidence.bound(goal.bounds, goal.row)
        return ProofAttempt(bound, evidence, bound)
    tolerance = _TOLERANCE * dual.cost(padding) + _LEAST_TOLERANCE * (dual.scale + abs(dual.sweeps.estimate))
    trial = trial_for(evidence, goal.bounds.layers, goal.bounds.lower + goal.bounds.upper, deadline)
    found = bound_by_passes(
        goal.bounds, goal.row, evidence.multipliers, ceiling, tolerance, trial, dual.relaxation.wiring
    )
    if not found.bound < ceiling:
        return ProofAttempt(np.inf, None, found.estimate)
    # Other vectors stop at another point, and another processor rounds differently. The level leaves room for both.
    level = found.bound + min(tolerance, (ceiling - found.bound) / 2) - goal.row.bias.mid[0]
    tested = LanczosEvidence(evidence, float(level))
    return ProofAttempt(max(found.bound, tested.stated(goal.row)), tested, found.estimate)
