"""The cost model. Every choice between methods is made here, from a count of operations.

An operation is one floating-point operation of a matrix product in double precision. Other work is counted as the
operations that would take as long. Counts, unlike clocks, give the same plan on every machine;
`scripts/benchmarks/commands.py DATA steps` sets them beside measured times.
"""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory

if TYPE_CHECKING:
    from nnverify.network.domain import Domain
    from nnverify.network.layers import Layers, Phases
    from nnverify.proof.linear import NeuronBounds

PER_SECOND = 2e10  # on one core, with the overheads of small matrices
_PER_ENTRY = 20  # one NumPy operation on one entry of an array
_PER_CALL = 2e4  # one NumPy call, whatever its size
_PER_SPARSE_TERM = 100  # one term of a product of sparse matrices
_OVERCOUNT = 4  # dead and straightened neurons drop out, so a step may take this many times less than its count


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
    is_smooth: bool  # the semidefinite bounds on outputs, linear programmes and fractions need ReLUs

    @classmethod
    def of(cls, layers: "Layers", inputs: int, phases: "Phases | None" = None) -> "Size":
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
            is_smooth=not all(layer.activation.is_piecewise_linear for layer in layers),
        )

    @classmethod
    def of_ranges(cls, bounds: "NeuronBounds") -> "Size":
        return cls.of(bounds.layers[: len(bounds.lower)], len(bounds.domain.lower), bounds.phases())

    @property
    def depth(self) -> int:
        """How many layers have unstable neurons."""
        return sum(1 for count in self.unstable if count)

    @property
    def variables(self) -> int:
        return self.inputs + sum(self.unstable)


# Passes and linear bounds

DEFAULT_LINEAR = seconds(60)  # the most for the ranges of one input, without a time limit


def round_trip(size: Size) -> float:
    """One row forward and backward, in single precision, within a batch."""
    return 2.0 * size.weights + 6 * _PER_ENTRY * (size.inputs + size.neurons)


def linear_ranges(size: Size) -> float:
    """Two backward passes for each unstable neuron. Through convolutions they are sparse."""
    calls = 150 * _PER_CALL * len(size.unstable) ** 2 / 2
    if size.is_convolutional:
        return calls + 2 * _PER_SPARSE_TERM * size.weights * math.sqrt(sum(size.unstable[1:])) / 4
    return calls + 2 * sum(size.unstable[1:]) * round_trip(size)


def affords_linear_ranges(size: Size, deadline: Deadline) -> bool:
    """They can be stopped at any time, so a short limit does not rule out more than no limit does."""
    return linear_ranges(size) < _OVERCOUNT * max(budget(deadline, 0), DEFAULT_LINEAR)


def slopes(size: Size, steps: int) -> float:
    """Tuning the slopes for one row."""
    tuning = steps * (size.weights / 2 + (90 if size.is_smooth else 3) * _PER_ENTRY * size.variables)
    return tuning + 3 * round_trip(size)


def attack_points(size: Size, operations: float) -> float:
    """How many steps of single points an attack can take."""
    return operations / round_trip(size)


def uses_all_cores(size: Size) -> bool:
    """Below this, starting threads costs more than a product of a batch takes."""
    return size.weights > 150_000


def is_large(size: Size) -> bool:
    """Whether backward passes for all neurons in doubt take long enough to repay a method with more overhead."""
    return size.neurons * round_trip(size) > seconds(1.5)


_MOST_FORM_INPUTS = 200  # a whole image leaves so many neurons unstable that their rows outweigh those of the inputs


def takes_forms(size: Size, domain: "Domain") -> bool:
    """A forward pass carries a row for each free input, and so pays only if there are few."""
    return domain.center is None and domain.free < min(size.neurons / 100, _MOST_FORM_INPUTS)


def takes_forms_at_nodes(size: Size) -> bool:
    """They cost about a quarter as much as backward passes, and are a little looser."""
    return size.neurons > 800


def batches_cases(cases: int, size: Size) -> bool:
    """One by one, each case costs a few hundred calls for each layer."""
    return cases >= 16 and not is_large(size) and size.weights < 1_000_000


def newton_starts(size: Size, rows: int, operations: float) -> int:
    """How many starts get some thirty Newton steps on these rows. One does, unless it costs ten times as much."""
    each = 30 * rows * (2 * round_trip(size) + 3 * rows * (2 * size.inputs + 100 * rows) + 500 * _PER_ENTRY)
    return max(1, int(operations / each)) if each < 10 * operations else 0


def affords_fractions(size: Size) -> bool:
    """A product of fractions takes some microseconds."""
    return size.weights < 200_000 and not size.is_smooth


def solves_in_fractions(size: Size) -> bool:
    """Whether it pays to try for an exact witness of an equality, where a segment would do."""
    return size.weights < 10_000


def affords_programmes(size: Size, domain: "Domain") -> bool:
    """Whether a linear programme is solved again within a few milliseconds."""
    if domain.center is not None or size.is_smooth:
        return False
    return sum(size.unstable) <= 600 and sum(size.unstable) * size.variables < 500_000


FEW_INPUTS = 16  # halving each of so few inputs in turn takes fewer nodes than cutting neurons
SAMPLED_INPUTS = 3 * FEW_INPUTS  # up to so many, random samples still come near the optimum


def cuts_inputs(domain: "Domain") -> bool:
    return domain.center is None and domain.free <= FEW_INPUTS


def cuts_inputs_at_once(size: Size, domain: "Domain") -> bool:
    """Without trying the relaxation. That pays only where halving the box takes hundreds of slow nodes."""
    return cuts_inputs(domain) and (domain.free <= FEW_INPUTS / 2 or sum(size.unstable) < 1000)


def tightens_each_node(size: Size) -> bool:
    """Whether new ranges at a node cost no more than a few tunings of its slopes."""
    return len(size.unstable) > 1 and size.neurons * (size.inputs + size.neurons) <= 400 * 500


# The range-cut relaxation

_USUAL_SWEEPS = 60
_PER_SWEPT_NEURON, _PER_SWEPT_INPUT = 1000, 300
DEFAULT_SEMIDEFINITE = seconds(8)  # the most for one bound, without a time limit
DEFAULT_TIGHTENING = seconds(1.0)  # per input, without a time limit
_NEAR_MISS_BRANCHING = seconds(0.6)  # per group, without a time limit
_FEW_SPLITS = 0.2
_SHRINKING = 0.4  # the share by which a semidefinite bound usually moves an end of a linear range
_TIGHTENING_TIME = 0.6  # of the time left


def cut_sweep(size: Size) -> float:
    """One sweep of one row. The kernels skip the weights of dead neurons, which are about half."""
    return 4.0 * size.weights + _PER_SWEPT_NEURON * sum(size.unstable) + _PER_SWEPT_INPUT * size.inputs


def _front(size: Size) -> float:
    """The order of the dense matrices of a proof. On an image, they hold a strip of it."""
    count = sum(size.unstable)
    return min(count, 15 * math.sqrt(count)) if size.is_convolutional and size.image_depth <= 2 else count


def cut_proof(size: Size) -> float:
    return _front(size) ** 2 * (size.variables + sum(size.unstable)) * 0.6 + 700 * _PER_CALL * (2 + size.depth)


def cut_bound(size: Size) -> float:
    return _USUAL_SWEEPS * cut_sweep(size) + cut_proof(size)


def contest_pays(size: Size, rows: int) -> bool:
    """Whether the proofs that it may save cost several times what it takes to find out."""
    return (rows - 1) * cut_proof(size) > 3 * (_USUAL_SWEEPS * cut_sweep(size) + 4000 * _PER_CALL)


def affords_cut_bound(size: Size, deadline: Deadline) -> bool:
    """A proof cannot be stopped half way, so it must have a chance to fit into the time that is left."""
    if size.is_smooth:
        return False
    memory = 8.0 * 5 * _front(size) * size.variables
    return cut_proof(size) < _OVERCOUNT * budget(deadline, DEFAULT_SEMIDEFINITE) and fits_in_memory(memory)


def tightens_by_slopes(earlier: Size, layer_is_sparse: bool) -> bool:
    """A neuron of a convolution sees a small patch, and a sweep of the whole image for it costs too much."""
    return layer_is_sparse and earlier.is_convolutional


def tightening_budget(deadline: Deadline) -> float:
    return _TIGHTENING_TIME * seconds(deadline.remaining) if deadline.is_set else DEFAULT_TIGHTENING


def least_useful_stake(cost: float, gap: float, operations: float) -> float:
    """An end is worth tightening if, at its rate of gain per operation, the budget would close the gap."""
    return cost * gap / (_SHRINKING * operations) if operations > 0 else math.inf


def is_near_miss(relaxed: float, attained: float) -> bool:
    """Whether a few splits are likely to do: they close about this share of the gap to the best attack."""
    return relaxed < _FEW_SPLITS * (relaxed - attained)


def near_miss_nodes(size: Size) -> float:
    return _NEAR_MISS_BRANCHING / cut_bound(size)


def smooth_near_miss_nodes(size: Size) -> float:
    return _NEAR_MISS_BRANCHING / (3 * slopes(size, 4) + 100 * _PER_CALL)


def linear_trial(size: Size, linear_gap: float, semidefinite_gap: float) -> float:
    """The share of the time that linear nodes get before sweeps do. Gaps are measured from the best attack.

    A node with sweeps costs about a hundred linear ones, which seven levels of cuts make up for only if the linear gap
    is not much the larger. Through dense layers, linear nodes are cheaper still.
    """
    if semidefinite_gap > 0.6 * linear_gap:
        return 0.5
    return 0.25 if semidefinite_gap > 0.35 * linear_gap and not size.is_convolutional else 0.0


# Global margins in `certify`

MOST_CLASSES = 30  # the margins grow with the square of this
TRIES_PER_RADIUS = 15  # how many radii a search of the largest one usually tries
MARGINS_TIME = 0.25  # of the time limits of all inputs together
_WORKER_START = seconds(1.0)


def margins_may_pay(margins: float, inputs: float, size: Size) -> bool:
    """Whether bounding all margins costs less than deciding this many inputs one by one."""
    return margins < inputs * (linear_ranges(size) + cut_bound(size)) or (inputs > 0 and margins < seconds(0.1))


_MOST_COPIED_NEURONS = 2_000_000  # a worker then takes about a gigabyte


def workers_for(inputs: int, size: Size, cores: int, timeout: float | None) -> int:
    """Each worker must have work that repays its start. A network that fills much memory is not copied."""
    if size.neurons > _MOST_COPIED_NEURONS:
        return 1
    each = linear_ranges(size) + 3 * cut_bound(size) + seconds(timeout or 0)
    return max(1, min(cores, inputs, int(inputs * each / _WORKER_START)))


# Lipschitz bounds

# Without a time limit, these shares of about a minute are for all targets together.
OWN_GATE_PROOFS = seconds(20)  # up to this, each target gets multipliers of its own
ANY_GATE_PROOF = seconds(40)  # up to this there is a semidefinite bound at all
GATE_SWEEPS = seconds(25)
TIED_GATES, DEEP_TIED_GATES = seconds(20), seconds(5)  # with several layers, the gain is a few percent
STEEP_SEARCH, SHALLOW_STEEP_SEARCH = seconds(2.2), seconds(0.8)  # on one layer, the sweeps give good starts
PRESOLVE = seconds(60)  # it has all cores
QUICK_GATE_PROOF = seconds(0.5)  # up to this, no other proof is looked for
QUICK_NORMS = seconds(8)  # up to this, every convolution gets its exact norm
_PER_KERNEL = 2000
SLOW_FIRST_BOUND = seconds(5)  # a cheaper bound comes before a proof that takes longer
LARGE_RANGES_SECONDS = 15  # for linear ranges, where no count of operations is good enough
PRODUCTS_PER_ENTRY = 8  # how many terms of a product of two convolutions usually meet in one entry
_PRESOLVE_TIME = 0.5  # of the time left
_IMPLICATIONS = seconds(2.5)
_DEFAULT_NODES = 200
_FEWEST_LOW_RANK_VARIABLES = 100
_MOST_QUICK_WEIGHTS = 5_000_000
_INPUT_CUTS = seconds(4)
FEW_STEEP_INPUTS = 6  # a Lipschitz search cuts inputs only if there are at most so many
FEW_STEEP_NEURONS = 40  # with more, a linear programme at each node discards too few


def has_slow_norms(size: Size) -> bool:
    return size.weights > _MOST_QUICK_WEIGHTS


def kernel_norms(layers: "Layers") -> float:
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


def shares_gate_multipliers(proof: float, targets: int, deadline: Deadline) -> bool:
    return targets > 1 and proof * targets > budget(deadline.share(1 / 3), OWN_GATE_PROOFS)


def steep_search_steps(size: Size, sweep: float) -> float:
    """How many steps of single points the search takes, where one sweep of the gates takes these operations."""
    return 6 * (STEEP_SEARCH if size.depth > 1 else SHALLOW_STEEP_SEARCH) / sweep


def presolve_nodes(earlier: Size, operations: float) -> float:
    """How many nodes a presolve spends on the ends that just miss being stable. Small batches are mostly overhead."""
    return operations / 3 / (2 * cut_bound(earlier) + 1500 * _PER_CALL)


def patches_first(size: Size) -> bool:
    """Whether the ranges of a convolutional network take too long for anything but patches."""
    return size.neurons * round_trip(size) > PRESOLVE


def presolve_budget(deadline: Deadline) -> float:
    return budget(deadline.share(_PRESOLVE_TIME), PRESOLVE)


def lipschitz_variables(size: Size, on_region: bool) -> int:
    """Of the polynomial problem."""
    if not on_region:
        return size.variables
    return 2 * size.inputs + sum(size.unstable) * (3 if size.depth > 1 else 1)


def lipschitz_problem_bytes(variables: int) -> float:
    return 200.0 * variables**2


def tied_solver(size: Size, joint: bool) -> str:
    """The low-rank solver converges only on one layer, and pays only past a hundred variables."""
    is_small = lipschitz_variables(size, True) < _FEWEST_LOW_RANK_VARIABLES
    return "interior" if size.depth > 1 or joint or is_small else "low-rank"


def affords_tied_program(size: Size, joint: bool, targets: int, deadline: Deadline) -> bool:
    """Compact HR-2 for one of the targets, by a general solver. Sweeps are far quicker, and a little looser."""
    variables = lipschitz_variables(size, True)
    if size.depth > 1 or joint:
        operations = 600.0 * (variables + 4 * sum(size.unstable)) ** 3
    else:
        operations = 20 * variables**3 + 2e4 * variables**2
    by_default = seconds(40) if joint and size.depth == 1 else seconds(3) / targets
    return operations < budget(deadline, by_default) and fits_in_memory(lipschitz_problem_bytes(variables))


def tied_proof(size: Size) -> float:
    squares = 2 * sum(size.unstable)
    return squares * size.variables * (2.0 * squares + 100 * _PER_ENTRY) + 2000 * _PER_CALL * size.depth


def tied_sweeps(size: Size, sweeps: int) -> float:
    """With a few proofs."""
    return sweeps * (gate_sweep(size, 1) + cut_sweep(size)) / 2 + 3 * tied_proof(size)


def sweeps_solve_shor(size: Size, on_region: bool) -> bool:
    """Past a thousand variables in several layers, no solver can tie the phases to a region."""
    return not on_region or (size.depth > 1 and lipschitz_variables(size, on_region) > 1000)


def is_enumerable(size: Size) -> bool:
    """Whether a few hundred nodes are likely to close the gap."""
    return sum(size.unstable) <= 24 and size.inputs <= 100 and not size.is_smooth


def default_nodes(size: Size, node: float, targets: int, has_implications: bool) -> int:
    """For a Lipschitz search without a time limit, where one node takes this many operations."""
    if has_implications:
        return min(_DEFAULT_NODES, int(_IMPLICATIONS * math.sqrt(targets) / node))
    return _DEFAULT_NODES if is_enumerable(size) else 0


def smooth_nodes(size: Size, node: float, domain: "Domain") -> int:
    """The same for smooth activations, where cuts of few inputs narrow every neuron's slopes at once."""
    if not cuts_inputs(domain):
        return 0
    return int(_INPUT_CUTS / (node + linear_ranges(size) + 5000 * _PER_CALL * len(size.unstable)))


def implications(earlier: Size, rows: int) -> float:
    """At one node."""
    return rows * (_USUAL_SWEEPS * cut_sweep(earlier) + cut_proof(earlier) / 4) / 4 + seconds(0.05)


# Polynomial problems

_LARGEST_SECOND_ORDER = 8  # variables: the dense relaxation of order 2 then has 495 moments
_LARGEST_ADAPTIVE = 120  # variables: one round of subsets then takes a few seconds
CLIMBING_SECONDS = 15  # for auto without a time limit, unless its first relaxation takes longer
_LARGEST_QUICK_SHOR = 300  # variables: the interior-point solver then takes about a second
_LARGEST_THIN_CLIQUE = 30
_LARGEST_INTERIOR = 1000  # order of the dense block
_LARGEST_SLSQP = 150  # variables: its dense matrices cost the cube of this


def takes_second_order(variables: int) -> bool:
    return variables <= _LARGEST_SECOND_ORDER


def takes_adaptive_subsets(variables: int) -> bool:
    return variables <= _LARGEST_ADAPTIVE


def is_quick_shor(variables: int) -> bool:
    return variables <= _LARGEST_QUICK_SHOR


def takes_cliques(largest_clique: int) -> bool:
    return largest_clique <= _LARGEST_THIN_CLIQUE


def takes_low_rank(order: int) -> bool:
    return order > _LARGEST_INTERIOR


def takes_slsqp(variables: int) -> bool:
    return variables <= _LARGEST_SLSQP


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
