"""Counts of operations. The threshold that a count is compared with stands beside the step that it decides on.

An operation is one floating-point operation of a matrix product in double precision. Other work is counted as the
operations that would take as long. Counts, unlike clocks, give the same plan on every machine;
`scripts/benchmarks/run.py DATA steps` sets them beside measured times.
"""

import itertools
import math

from nnverify.deadlines import Deadline
from nnverify.network.layers import Layers
from nnverify.proof.crown import horizon
from nnverify.proof.sdp.sizes import NetworkSize, front_order

PER_SECOND = 2e10  # on one core, with the overheads of small matrices
_PER_ENTRY = 20  # one NumPy operation on one entry of an array
_PER_CALL = 2e4  # one NumPy call, whatever its size
_PER_SPARSE_TERM = 100  # one term of a product of sparse matrices
OVERCOUNT = 4  # dead and straightened neurons drop out, so a step may take this many times less than its count
_PER_TUNED_RELU, _PER_TUNED_CURVE = 60, 1800  # in one step of the slopes


def calls(count: float) -> float:
    """Return the cost of this many calls of NumPy, whatever their size."""
    return count * _PER_CALL


def seconds(count: float) -> float:
    return count * PER_SECOND


def budget(deadline: Deadline, by_default: float) -> float:
    """Return the operations that are left before the deadline, or `by_default` if none is set."""
    return seconds(deadline.remaining) if deadline.is_set else by_default


# Passes and linear bounds


def round_trip(size: NetworkSize) -> float:
    """Return the cost of one row forward and backward, in single precision, within a batch."""
    return 2.0 * size.weights + 6 * _PER_ENTRY * (size.inputs + size.neurons)


def linear_ranges(size: NetworkSize) -> float:
    """Return the cost of CROWN pre-activation bounds: two backward passes per unstable neuron.

    Through convolutions the passes are sparse.
    """
    depth = len(size.unstable)
    passed = 1.0 if size.is_piecewise_linear else min(1.0, 2 * horizon(depth) / depth)  # of a whole pass
    calls = 150 * _PER_CALL * passed * depth**2 / 2
    if size.is_convolutional:
        return calls + 2 * _PER_SPARSE_TERM * size.weights * math.sqrt(sum(size.unstable[1:])) / 4
    return calls + 2 * passed * sum(size.unstable[1:]) * round_trip(size)


def slopes(size: NetworkSize, steps: int) -> float:
    """Return the cost of alpha-CROWN for one row."""
    tuning = steps * (
        size.weights / 2 + (_PER_TUNED_RELU if size.is_piecewise_linear else _PER_TUNED_CURVE) * size.variables
    )
    return tuning + 3 * round_trip(size)


def attack_points(size: NetworkSize, operations: float) -> float:
    """Return how many steps of single points an attack can take."""
    return operations / round_trip(size)


def newton_attack(size: NetworkSize, rows: int) -> float:
    """Return the cost of some thirty Newton steps on these rows, from one start."""
    return 30 * rows * (2 * round_trip(size) + 3 * rows * (2 * size.inputs + 100 * rows) + 500 * _PER_ENTRY)


# The range-cut relaxation

USUAL_SWEEPS = 60
_PER_SWEPT_NEURON, _PER_SWEPT_INPUT = 1000, 300


def cut_sweep(size: NetworkSize) -> float:
    """Return the cost of one sweep of one row. The kernels skip the weights of dead neurons, which are about half."""
    return 4.0 * size.weights + _PER_SWEPT_NEURON * sum(size.unstable) + _PER_SWEPT_INPUT * size.inputs


_SWEEPS_PER_TEST, _SWEEPS_PER_PAIR_TEST = 60, 150  # that cost as much as the steps of a Lanczos test
_FACTORISATION_BONUS = 1.0


def _factorisation(size: NetworkSize, has_pairs: bool) -> float:
    count = sum(size.unstable)
    if has_pairs:
        return 0.7 * front_order(size, count, True) ** 2 * (size.variables / 3 + 2 * count) + calls(3000) * (
            2 + size.depth
        )
    return 0.6 * front_order(size, count, False) ** 2 * (size.variables + count) + calls(700) * (2 + size.depth)


def _lanczos_test(size: NetworkSize, has_pairs: bool) -> float:
    steps = _SWEEPS_PER_PAIR_TEST * _pair_sweep(size) if has_pairs else _SWEEPS_PER_TEST * cut_sweep(size)
    return steps + calls(700) * (5 + size.depth)


def factorises(size: NetworkSize, has_pairs: bool) -> bool:
    """Return whether a factorisation is as quick as the Lanczos test. It is then preferred, as it is deterministic."""
    return _factorisation(size, has_pairs) <= _FACTORISATION_BONUS * _lanczos_test(size, has_pairs)


def cut_proof(size: NetworkSize, has_pairs: bool = False) -> float:
    return min(_factorisation(size, has_pairs), _lanczos_test(size, has_pairs))


def cut_proof_bytes(size: NetworkSize) -> float:
    """Return the memory for the rows of the sweeps and of the test, and their copies of the weights."""
    return 1500.0 * (size.inputs + size.neurons) + (0 if size.is_convolutional else 24.0 * size.weights)


def cut_bound(size: NetworkSize) -> float:
    return USUAL_SWEEPS * cut_sweep(size) + cut_proof(size)


def _pair_sweep(size: NetworkSize) -> float:
    return cut_sweep(size) + 3000 * size.variables


def pair_proof_bytes(size: NetworkSize) -> float:
    return 4 * cut_proof_bytes(size)


def pair_bound(size: NetworkSize) -> float:
    """Return the cost of some rounds of cuts, the frozen sweeps, and the proof."""
    return 6 * USUAL_SWEEPS * _pair_sweep(size) + cut_proof(size, has_pairs=True)


# Lipschitz bounds


_PER_KERNEL = 2000


def kernel_norms(layers: Layers) -> float:
    """Return the cost of a dense proof of a norm for each of some hundred frequencies of each kernel."""
    kernels = [part for layer in layers for weight in layer.weights.values() for part in weight.parts()]
    return sum(_PER_KERNEL * min(part.shape[:2]) ** 3 for part in kernels if len(part.shape) == 3 and part.shape[2] > 1)


def gate_sweep(size: NetworkSize, outputs: int) -> float:
    return 16.0 * (4 * size.weights + 200 * (size.inputs + size.neurons + outputs))


def gate_proof(orders: list[int]) -> float:
    """Return the cost of a dense LipSDP proof that carries matrices of these `orders`, from the input on."""
    return float(sum(6.0 * order**3 + 2.0 * order**2 * before for before, order in itertools.pairwise(orders)))


def gate_proof_bytes(orders: list[int]) -> float:
    return 8.0 * 14 * max(orders[1:]) ** 2


def sparse_gate_proof(terms: float, entries: float, order: float, front: float) -> float:
    """Return the cost of a sparse LipSDP proof.

    `terms` go into the substitution of fixed slopes. The matrix has this `order` after its diagonal layers.
    """
    return _PER_SPARSE_TERM * (2 * terms + 30 * entries) + order * front**2 / 2


GATE_TEST_STEPS = 100


def gate_test(size: NetworkSize) -> float:
    """Return the cost of the Lanczos test of a LipSDP bound, with its usual number of steps."""
    return GATE_TEST_STEPS * (16.0 * size.weights + 600 * (size.inputs + size.neurons) + calls(50))


def lipschitz_variables(size: NetworkSize, on_region: bool) -> int:
    """Return how many variables the Lipschitz problem has as a polynomial problem."""
    if not on_region:
        return size.variables
    return 2 * size.inputs + sum(size.unstable) * (3 if size.depth > 1 else 1)


def lipschitz_problem_bytes(variables: int) -> float:
    return 200.0 * variables**2


def tied_proof(size: NetworkSize) -> float:
    squares = 2 * sum(size.unstable)
    return squares * size.variables * (2.0 * squares + 100 * _PER_ENTRY) + 2000 * _PER_CALL * size.depth


def tied_sweeps(size: NetworkSize, sweeps: int) -> float:
    """Return the cost of this many tied sweeps and a few proofs."""
    return sweeps * (gate_sweep(size, 1) + cut_sweep(size)) / 2 + 3 * tied_proof(size)


def implications(earlier: NetworkSize, rows: int) -> float:
    """Return the cost of proving implications for `rows` rows at one node."""
    return rows * (USUAL_SWEEPS * cut_sweep(earlier) + cut_proof(earlier) / 4) / 4 + seconds(0.05)


# Polynomial problems


_INTERIOR_ITERATIONS = 25
_COUNTLESS = 10**18  # so that the products fit a float
_PER_BLOCK, _PER_ENTRY_PAIR, _PER_FACTOR_STEP = 2e-5, 3e-9, 1.2e-11  # seconds in each iteration


def interior_seconds(blocks: dict[int, int], moments: int) -> float:
    """Estimate the interior-point time for a count of blocks of each size. The largest couple `moments` moments."""
    most = float(min(moments, _COUNTLESS))
    total = _PER_FACTOR_STEP * most**3
    for size, count in blocks.items():
        entries = float(min(size**2, _COUNTLESS))
        coupled = min(most, entries / 2)
        each = _PER_BLOCK + _PER_ENTRY_PAIR * entries * coupled + _PER_FACTOR_STEP * coupled**3
        total += min(count, _COUNTLESS) * each
    return _INTERIOR_ITERATIONS * total
