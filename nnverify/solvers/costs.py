"""Counts of operations. The threshold that a count is compared with stands beside the step that it decides on.

An operation is one floating-point operation of a matrix product in double precision. Other work is counted as the
operations that would take as long. Counts, unlike clocks, give the same plan on every machine;
`scripts/benchmarks/run.py DATA steps` sets them beside measured times.
"""

import itertools
import math
from dataclasses import dataclass

from nnverify.deadlines import Deadline
from nnverify.network.layers import Layers, Phases
from nnverify.proof.linear import NeuronBounds, horizon

PER_SECOND = 2e10  # on one core, with the overheads of small matrices
_PER_ENTRY = 20  # one NumPy operation on one entry of an array
_PER_CALL = 2e4  # one NumPy call, whatever its size
_PER_SPARSE_TERM = 100  # one term of a product of sparse matrices
OVERCOUNT = 4  # dead and straightened neurons drop out, so a step may take this many times less than its count
_PER_TUNED_RELU, _PER_TUNED_CURVE = 60, 1800  # in one step of the slopes


def calls(count: float) -> float:
    """So many calls of NumPy, whatever their size."""
    return count * _PER_CALL


def seconds(count: float) -> float:
    return count * PER_SECOND


def budget(deadline: Deadline, by_default: float) -> float:
    """The operations that are left before a deadline, if there is one."""
    return seconds(deadline.remaining) if deadline.is_set else by_default


@dataclass(frozen=True)
class Size:
    """Of the layers that lead to an objective. `unstable` has a count per hidden layer."""

    inputs: int
    neurons: int
    weights: int
    unstable: tuple[int, ...]
    is_convolutional: bool
    image_depth: int  # how many sparse layers have unstable neurons, apart from the rounds of a pooling
    is_piecewise_linear: bool  # the semidefinite bounds on outputs, linear programmes and fractions need that

    @classmethod
    def of(cls, layers: Layers, inputs: int, phases: Phases | None = None) -> "Size":
        """`layers` are the hidden ones. Without `phases`, every neuron counts as unstable."""
        weights = [weight for layer in layers for weight in layer.weights.values()]
        unstable = tuple(phases.counts if phases else (0 if layer.is_linear else layer.size for layer in layers))
        is_round = [bool(layer.selection and not layer.selection.only_picks) for layer in layers]
        is_image = [layer.is_sparse for layer in layers]
        return cls(
            inputs=inputs,
            neurons=sum(layer.size for layer in layers),
            weights=sum(weight.entries for weight in weights),
            unstable=unstable,
            image_depth=sum(
                1 for count, skip, image in zip(unstable, is_round, is_image) if count and image and not skip
            ),
            is_convolutional=bool(weights) and weights[0].is_sparse,
            is_piecewise_linear=all(layer.activation.is_piecewise_linear for layer in layers),
        )

    @classmethod
    def of_ranges(cls, bounds: NeuronBounds) -> "Size":
        return cls.of(bounds.layers[: len(bounds.lower)], len(bounds.domain.lower), bounds.phases())

    @property
    def depth(self) -> int:
        """How many layers have unstable neurons."""
        return sum(1 for count in self.unstable if count)

    @property
    def variables(self) -> int:
        return self.inputs + sum(self.unstable)


# Passes and linear bounds


def round_trip(size: Size) -> float:
    """One row forward and backward, in single precision, within a batch."""
    return 2.0 * size.weights + 6 * _PER_ENTRY * (size.inputs + size.neurons)


def linear_ranges(size: Size) -> float:
    """Two backward passes for each unstable neuron. Through convolutions they are sparse."""
    depth = len(size.unstable)
    passed = 1.0 if size.is_piecewise_linear else min(1.0, 2 * horizon(depth) / depth)  # of a whole pass
    calls = 150 * _PER_CALL * passed * depth**2 / 2
    if size.is_convolutional:
        return calls + 2 * _PER_SPARSE_TERM * size.weights * math.sqrt(sum(size.unstable[1:])) / 4
    return calls + 2 * passed * sum(size.unstable[1:]) * round_trip(size)


def slopes(size: Size, steps: int) -> float:
    """Tuning the slopes for one row."""
    tuning = steps * (
        size.weights / 2 + (_PER_TUNED_RELU if size.is_piecewise_linear else _PER_TUNED_CURVE) * size.variables
    )
    return tuning + 3 * round_trip(size)


def attack_points(size: Size, operations: float) -> float:
    """How many steps of single points an attack can take."""
    return operations / round_trip(size)


def newton_climb(size: Size, rows: int) -> float:
    """Some thirty Newton steps on these rows, from one start."""
    return 30 * rows * (2 * round_trip(size) + 3 * rows * (2 * size.inputs + 100 * rows) + 500 * _PER_ENTRY)


# The range-cut relaxation

USUAL_SWEEPS = 60
_PER_SWEPT_NEURON, _PER_SWEPT_INPUT = 1000, 300


def cut_sweep(size: Size) -> float:
    """One sweep of one row. The kernels skip the weights of dead neurons, which are about half."""
    return 4.0 * size.weights + _PER_SWEPT_NEURON * sum(size.unstable) + _PER_SWEPT_INPUT * size.inputs


def _front(size: Size) -> float:
    """The order of the dense matrices of a proof. On an image, they hold a strip of it."""
    count = sum(size.unstable)
    return min(count, 15 * math.sqrt(count)) if size.is_convolutional and size.image_depth <= 2 else count


def cut_proof(size: Size) -> float:
    return _front(size) ** 2 * (size.variables + sum(size.unstable)) * 0.6 + 700 * _PER_CALL * (2 + size.depth)


def cut_proof_bytes(size: Size) -> float:
    return 40.0 * _front(size) * size.variables


def cut_bound(size: Size) -> float:
    return USUAL_SWEEPS * cut_sweep(size) + cut_proof(size)


def _pair_front(size: Size) -> float:
    """On an image, a strip that the cuts have widened."""
    return min(size.variables, 55 * math.sqrt(size.variables)) if size.is_convolutional else size.variables


def pair_proof(size: Size) -> float:
    return _pair_front(size) ** 2 * (size.variables / 3 + 2 * sum(size.unstable)) * 0.7 + 3000 * _PER_CALL * (
        2 + size.depth
    )


def pair_proof_bytes(size: Size) -> float:
    return 50.0 * _pair_front(size) * size.variables


def pair_bound(size: Size) -> float:
    """Some rounds of cuts, the frozen sweeps, and the proof."""
    return 6 * USUAL_SWEEPS * (cut_sweep(size) + 3000 * size.variables) + pair_proof(size)


# Lipschitz bounds


_PER_KERNEL = 2000


def kernel_norms(layers: Layers) -> float:
    """A dense proof of a norm for each of some hundred frequencies of each kernel."""
    kernels = [part for layer in layers for weight in layer.weights.values() for part in weight.parts()]
    return sum(_PER_KERNEL * min(part.shape[:2]) ** 3 for part in kernels if len(part.shape) == 3 and part.shape[2] > 1)


def gate_sweep(size: Size, outputs: int) -> float:
    return 16.0 * (4 * size.weights + 200 * (size.inputs + size.neurons + outputs))


def gate_proof(orders: list[int]) -> float:
    """`orders` are those of the matrices that the proof carries, from the input on."""
    return float(sum(6.0 * order**3 + 2.0 * order**2 * before for before, order in itertools.pairwise(orders)))


def gate_proof_bytes(orders: list[int]) -> float:
    return 8.0 * 14 * max(orders[1:]) ** 2


def sparse_gate_proof(terms: float, entries: float, order: float, front: float) -> float:
    """`terms` go into the substitution of fixed slopes. The matrix has this `order` after its diagonal layers."""
    return _PER_SPARSE_TERM * (2 * terms + 30 * entries) + order * front**2 / 2


def sparse_gate_bytes(entries: float, front: float) -> float:
    return 90.0 * entries + 16.0 * front**2


def usual_elimination(entries: float, neurons: int) -> tuple[float, float]:
    """Its order and its front, before the matrix is built."""
    return neurons / 3, min(15 * entries / max(1, neurons), neurons)


def lipschitz_variables(size: Size, on_region: bool) -> int:
    """Of the polynomial problem."""
    if not on_region:
        return size.variables
    return 2 * size.inputs + sum(size.unstable) * (3 if size.depth > 1 else 1)


def lipschitz_problem_bytes(variables: int) -> float:
    return 200.0 * variables**2


def tied_program(size: Size, joint: bool) -> float:
    """Compact HR-2 for one target, by a general solver."""
    variables = lipschitz_variables(size, True)
    if size.depth > 1 or joint:
        return 600.0 * (variables + 4 * sum(size.unstable)) ** 3
    return 20 * variables**3 + 2e4 * variables**2


def tied_proof(size: Size) -> float:
    squares = 2 * sum(size.unstable)
    return squares * size.variables * (2.0 * squares + 100 * _PER_ENTRY) + 2000 * _PER_CALL * size.depth


def tied_sweeps(size: Size, sweeps: int) -> float:
    """With a few proofs."""
    return sweeps * (gate_sweep(size, 1) + cut_sweep(size)) / 2 + 3 * tied_proof(size)


def implications(earlier: Size, rows: int) -> float:
    """At one node."""
    return rows * (USUAL_SWEEPS * cut_sweep(earlier) + cut_proof(earlier) / 4) / 4 + seconds(0.05)


# Polynomial problems


_INTERIOR_ITERATIONS = 25
_COUNTLESS = 10**18  # so that the products fit a float
_PER_BLOCK, _PER_ENTRY_PAIR, _PER_FACTOR_STEP = 2e-5, 3e-9, 1.2e-11  # seconds in each iteration


def interior_seconds(blocks: dict[int, int], moments: int) -> float:
    """For a count of blocks of each size, of which the largest couple `moments` moments."""
    most = float(min(moments, _COUNTLESS))
    total = _PER_FACTOR_STEP * most**3
    for size, count in blocks.items():
        entries = float(min(size**2, _COUNTLESS))
        coupled = min(most, entries / 2)
        each = _PER_BLOCK + _PER_ENTRY_PAIR * entries * coupled + _PER_FACTOR_STEP * coupled**3
        total += min(count, _COUNTLESS) * each
    return _INTERIOR_ITERATIONS * total
