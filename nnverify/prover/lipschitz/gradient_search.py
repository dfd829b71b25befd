"""Find lower bounds on a Lipschitz constant, by searching for inputs with a large gradient norm.

The search is PGD on the gradient norm, which is called the slope here. The derivative of a ReLU (its gate) is a step
function, so it is smoothed, and the smoothing is annealed during each run. The slopes at the best points are then
proved with bounded rounding.
"""

import numpy as np
from scipy import linalg

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import NEAR_ZERO, Array, Matrix, dense, row_norms, unit_rows
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.norms import DUAL, Norms, aligned, lengths, lengths_up
from nnverify.network.regions import Box, Region
from nnverify.prover.attacks.moves import ascent_step, random_points
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.spec.lipschitz_witnesses import slope_along
from nnverify.spec.targets import Witness

MOST_QUICK_WEIGHTS = 5_000_000  # with more, even one proved pass or norm takes seconds
_POWER_STEPS, _STARTS = 12, 64
_BATCH_ENTRIES = 2**24  # points times neurons
_START_WORK, _FAILED_PROOFS_WORK = costs.seconds(1), costs.seconds(0.1)  # in passes of single precision
_MOST_START_TARGETS = 5000  # targets; each takes a proof, however small the network is
_PROVED = 3  # so many of the best points that are offered for a target are proved
_LEAST_GAIN = 1e-6
_JITTERS = (0, 1e-9, 1e-5)  # relative: a point on a kink has no slope, so it is moved a little
_LARGEST_LEAST_SQUARES = 4e6  # entries of the first layer
_PATTERN_STEPS = 30
_PATTERN_MARGIN = 0.1
_FIRST_MARGINS = 10
_FEWEST_SPREAD_SAMPLES, _SPREAD_SAMPLES = 3, 16
# Each PGD run draws its first temperature, first step size and box size at random. These are ranges of log10.
_TEMPERATURES = (-0.5, 1.1)
_POLISHING_TEMPERATURES = ((-0.7, 0.0), (-1.2, -0.5), (-1.6, -0.9))
_STEP_SIZES = (-0.8, -0.2)
_BOX_SIZE = (-0.5, 2.5)
_COOLING, _SLOWING = 0.03, 0.1  # the factors by which temperature and step size fall during a run
_MOMENTUM = 0.8
_LONGEST_MOVE = 2
_WATCH_FROM = 0.6  # true slopes are measured only at the steps after this share
_JUST_INSIDE = 1 - 1e-12
_SHORTEST_ROW, _RIDGE, _LEAST_MARGIN = 1e-140, 1e-9, 1e-3  # of the least squares for a pattern
_BOX_ROOM, _SMALLEST_BOX = 1.2, 1e-9  # a start's box is this much larger than the start
_EVEN_SPREAD = 0.01  # of a layer's mean spread, added to each neuron's


class GradientSearch:
    """The best witness so far for each target, which is a row of `rows @ output`.

    If the `norms` have one for the outputs, all rows together are the one target.
    """

    def __init__(self, network: Network, rows: Matrix, region: Region | None, norms: Norms, seed: int):
        self.network = network
        self.rows = rows
        self.discrete = Discrete.of(network)
        self.given_region = region
        self.region = region = region and self.discrete.searched(region)
        self.norms = norms
        self.joint = joint = norms.output is not None
        self.passes = Passes(network.observed(rows), network.input_size)
        # There can be far more margins than outputs. PGD then keeps its directions among the outputs, not the rows.
        self._is_on_outputs = not joint and rows.shape[0] > network.output_size
        self._pgd_passes = self.passes.with_output(network.layers[-1]) if self._is_on_outputs else self.passes
        self.random = np.random.default_rng(seed)
        count = 1 if joint else rows.shape[0]
        start = self._inside(np.zeros(network.input_size)) if region is None else region.middle
        self.witnesses = [Witness(0.0, start)] * count
        self.estimates = np.zeros(count)  # the steepest slopes found, in floating point
        self._size = costs.NetworkSize.of(network.layers[:-1], network.input_size)
        self._batch = max(1, _BATCH_ENTRIES // (self._size.inputs + self._size.neurons + network.output_size))
        self._failures, self._has_proof = 0, False  # failed proofs count only until one succeeds
        self.start = start

    def offer_start(self, deadline: Deadline) -> None:
        """Try the starting point as a witness, for as many targets as that is cheap for."""
        count = int(
            np.clip(costs.attack_points(self._size, _START_WORK), 1, min(len(self.witnesses), _MOST_START_TARGETS))
        )
        for targets in np.split(np.arange(count), range(self._batch, count, self._batch)):
            self.offer(np.tile(self.start, (len(targets), 1)), targets, deadline)
            if deadline.passed:
                return

    def offer_everywhere(self, points: Array, deadline: Deadline) -> None:
        """Try each of a few points as a witness for every target."""
        for point in points:
            if not deadline.passed:
                self.offer(np.tile(point, (len(self.witnesses), 1)), np.arange(len(self.witnesses)), deadline)

    @property
    def rounds_too_much(self) -> bool:
        """Whether every try at proving a slope has failed, even off the kinks."""
        return self._failures > 0

    @property
    def _is_provable(self) -> bool:
        """Whether a further proof of a slope is worth trying.

        Rounding can hide every slope of a deep smooth network, and on a large one each try takes seconds.
        """
        return self._failures * len(_JITTERS) * costs.round_trip(self._size) < _FAILED_PROOFS_WORK

    @property
    def slopes(self) -> Array:
        """The proved lower bound for each target."""
        return np.array([witness.lower for witness in self.witnesses])

    def _points(self, targets: Array) -> Array:
        return np.array([self.witnesses[target].point for target in targets])

    def _inside(self, points: Array) -> Array:
        if self.region is not None:
            return self.region.project(points)
        return self.discrete.nearest(points) if self.discrete else points

    def _directions(self, changes: Array) -> Array:
        """Return the direction among the rows that measures the size of each change of them."""
        return aligned(changes.astype(float), DUAL[self.norms.output or "2"])

    def slopes_at(self, points: Array) -> Array:
        """Estimate the slope of each target at these points, in the shape (point, target)."""
        count = len(self.witnesses)
        owners, targets = np.divmod(np.arange(len(points) * count), count)
        batches = np.split(np.arange(len(owners)), range(self._batch, len(owners), self._batch))
        with np.errstate(all="ignore"):
            found = [self._estimates(points[owners[batch]], targets[batch])[0] for batch in batches]
        return np.concatenate(found).astype(float).reshape(len(points), count)

    def _estimates(self, points: Array, targets: Array) -> tuple[Array, Array]:
        """Return the slope at each point, and the direction among the rows that attains it.

        For `joint`, the direction comes from a power iteration.
        """
        gates = self.passes.gates(self._pgd_passes.forward(points)[:-1])
        if self._is_on_outputs:
            directions = dense(self.rows[targets])
        else:
            directions = np.zeros((len(targets), self.rows.shape[0]))
            directions[np.arange(len(targets)), targets] = 1
        if self.joint:
            directions += self.random.standard_normal(directions.shape)
            for _ in range(_POWER_STEPS):
                changes = self.norms.steepest(self.passes.backward(directions, gates)[0])
                directions = self._directions(self.passes.forward(changes, gates)[-1])
        return self.norms.slopes(self._pgd_passes.backward(directions, gates)[0]), directions

    def _on_outputs(self, cotangent: Array) -> Array:
        return cotangent if self._is_on_outputs else cotangent @ self.rows

    def offer(self, points: Array, targets: Array, deadline: Deadline | None = None) -> None:
        """Try each point as a witness for its target. Prove the best few, and keep those that raise the bound."""
        with np.errstate(all="ignore"):
            points = self._inside(np.nan_to_num(points))
            estimates, directions = self._estimates(points, targets)
            for target in np.unique(targets):
                of_target = np.flatnonzero(targets == target)
                for k in of_target[np.argsort(-estimates[of_target])[:_PROVED]]:
                    if self.estimates[target] < estimates[k] < np.inf:
                        self.estimates[target] = estimates[k]
                        if not self.witnesses[target].lower:
                            self.witnesses[target] = Witness(0.0, points[k], self._on_outputs(directions[k]))
                    is_steeper = estimates[k] > self.witnesses[target].lower * (1 + _LEAST_GAIN)
                    is_late = deadline is not None and deadline.passed and self._size.weights > MOST_QUICK_WEIGHTS
                    if is_steeper and self._is_provable and not is_late:
                        self._prove(points[k], target, directions[k])

    def _prove(self, point: Array, target: int, cotangent: Array) -> None:
        """Prove the slope at a point, or just beside it if it lies on a kink. Keep it if it is the target's best."""
        if self.joint:  # the direction that attains the norm of the Jacobian, a little shorter than 1
            gates = self.passes.gates(self.passes.forward(point[None])[:-1])
            if len(cotangent) * (self._size.inputs + self._size.neurons) <= _BATCH_ENTRIES:
                jacobian = np.nan_to_num(self.passes.backward(np.eye(len(cotangent)), gates)[0]).astype(float)
                cotangent = self._best_direction(jacobian, cotangent)
            cotangent = cotangent * _JUST_INSIDE / lengths_up(cotangent, DUAL[self.norms.output or "2"])
        direction = self._on_outputs(cotangent)
        for jitter in _JITTERS:
            moved = self._inside(point + jitter * (np.abs(point).max() or 1) * self.random.standard_normal(len(point)))
            slope = slope_along(self.network, moved, Interval(direction), self.norms)
            if slope > self.witnesses[target].lower:
                self.witnesses[target] = Witness(slope, moved, direction)
            if slope > 0:
                self._has_proof = True
                break
        self._failures = 0 if self._has_proof else self._failures + 1

    def _best_direction(self, jacobian: Array, known: Array) -> Array:
        """Return the direction among the outputs whose gradient is steepest, by power iterations from many starts."""
        columns = self.norms.scaled(jacobian)
        if self.norms.input == self.norms.output == "2":
            return np.linalg.svd(columns, full_matrices=False)[0][:, 0]
        longest = columns[:, lengths(columns.T, self.norms.output or "2").argmax()]
        directions = self._directions(np.vstack([known, longest, self.random.standard_normal((_STARTS, len(known)))]))
        for _ in range(_POWER_STEPS):
            directions = self._directions(self.norms.steepest(directions @ jacobian) @ jacobian.T)
        return directions[self.norms.slopes(directions @ jacobian).argmax()]

    @property
    def realises(self) -> bool:
        """Whether `realise` applies: the first layer must be dense, small enough, and have phases."""
        first = self.network.layers[0]
        is_dense = 0 in first.weights and not first.weights[0].is_sparse
        return is_dense and first.size * self.passes.inputs <= _LARGEST_LEAST_SQUARES and first.activation.has_phases

    def realise(self, patterns: Array, targets: Array) -> Array:
        """Find inputs that give the first layer about these sign patterns, by least squares. Offer and return them."""
        first = self.network.layers[0]
        if not self.realises:
            return self._points(targets)
        sizes = np.maximum(row_norms(dense(first.weights[0].mid)), _SHORTEST_ROW)  # a square may underflow
        rows = dense(first.weights[0].mid) / sizes
        signs = np.where(patterns, 1.0, -1.0)
        offsets = np.where(sizes[:, 0] > _SHORTEST_ROW, first.bias.mid / sizes[:, 0], 0)
        is_wide = len(rows) <= rows.shape[1]
        factor = linalg.cho_factor((rows @ rows.T if is_wide else rows.T @ rows) + _RIDGE * np.eye(min(rows.shape)))
        inverse = linalg.cho_solve(factor, rows) if is_wide else linalg.cho_solve(factor, rows.T).T
        margin = _PATTERN_MARGIN * np.abs(offsets).mean() + _LEAST_MARGIN
        points = (signs * margin * _FIRST_MARGINS - offsets) @ inverse
        if self.region is not None or not is_wide:  # otherwise the points have their patterns already
            for _ in range(_PATTERN_STEPS):
                points = self._inside(points)
                points += (signs * np.maximum(margin - signs * (points @ rows.T + offsets), 0)) @ inverse
        self.offer(points, targets)
        return points

    def ascend(
        self,
        targets: Array,
        starts: Array | None,
        steps: int,
        deadline: Deadline,
        temperatures: tuple[float, float] = _TEMPERATURES,
    ) -> None:
        """Run PGD on the slope with smoothed gates, and offer the best points.

        Each point has its own temperature, which falls during the run.
        """
        passes, count = self._pgd_passes, len(targets)
        # Without a region, each point lives in a box of its own size.
        region = self.region or Box(-(widths := self.norms.scaled(np.ones(passes.inputs))), widths)
        sizes = np.ones((count, 1)) if self.region else self._log_uniform(_BOX_SIZE, count)
        points = random_points(region, count, self.random)
        if starts is not None:
            if self.region is None:
                sizes = np.abs(starts / region.reach).max(axis=1, keepdims=True) * _BOX_ROOM + _SMALLEST_BOX
            points = region.project(starts / sizes)
        with np.errstate(all="ignore"):
            spreads = self._spreads(region, sizes)
            first_temperature = self._log_uniform(temperatures, count).astype(passes.real)
            step_size = self._log_uniform(_STEP_SIZES, count) * np.minimum(1, 3 * first_temperature)
            best = points * sizes
            highest = np.zeros(count)
            velocity = np.zeros(points.shape, passes.real)
            directions = self._estimates(best, targets)[1]
            for step in range(steps):
                progress = step / steps
                hidden = passes.forward(points * sizes)[:-1]
                if (is_late := deadline.passed) or progress > _WATCH_FROM:
                    slopes = self.norms.slopes(passes.backward(directions, passes.gates(hidden))[0])
                    best[slopes > highest] = (points * sizes)[slopes > highest]
                    highest = np.fmax(highest, slopes)
                if is_late:
                    break
                temperature = first_temperature * _COOLING**progress
                ascent, directions = self._slope_gradient(
                    hidden, [1 / (spread * temperature) for spread in spreads], directions
                )
                velocity = _MOMENTUM * velocity + unit_rows(np.nan_to_num(ascent))
                move = ascent_step(region, velocity)
                if region.inner.center is None:
                    speeds = np.abs(velocity)
                    move *= np.minimum(speeds / (speeds.mean(axis=1, keepdims=True) + NEAR_ZERO), _LONGEST_MOVE)
                points = region.project(points + step_size * _SLOWING**progress * move)
        self.offer(best, targets, deadline)

    def _slope_gradient(self, hidden: list[Array], sharpness: list[Array], directions: Array) -> tuple[Array, Array]:
        """Return the gradient of the slope with respect to the input, under smoothed gates, and the next directions."""
        gates = self.passes.soft_gates(hidden, sharpness)
        gradient, *derivatives = self._pgd_passes.backward(directions, gates)
        *tangents, output = self._pgd_passes.forward(self.norms.steepest(gradient), gates)
        bends = (
            layer.activation.soft_bends(*state) for layer, *state in zip(self.network.layers, hidden, gates, sharpness)
        )
        on_hidden = [derivative * tangent * bend for derivative, tangent, bend in zip(derivatives, tangents, bends)]
        ascent = self._pgd_passes.backward(np.zeros_like(directions), gates, on_hidden)[0]
        return ascent, self._directions(output) if self.joint else directions

    def polish(self, targets: Array, steps: int, deadline: Deadline, is_brief: bool) -> None:
        """Anneal again from the best points: once if `is_brief`, and otherwise more gently each time."""
        for temperatures in _POLISHING_TEMPERATURES[1:2] if is_brief else _POLISHING_TEMPERATURES:
            if not deadline.passed:
                self.ascend(targets, self._points(targets), steps, deadline, temperatures)

    def _log_uniform(self, logarithms: tuple[float, float], count: int) -> Array:
        return 10 ** self.random.uniform(*logarithms, (count, 1))

    def _spreads(self, region: Region, sizes: Array) -> list[Array]:
        """Estimate how much each pre-activation varies over the region, per point."""
        typical = float(np.exp(np.log(sizes).mean()))
        count = int(np.clip(_BATCH_ENTRIES // (self._size.neurons + 1), _FEWEST_SPREAD_SAMPLES, _SPREAD_SAMPLES))
        samples = self._pgd_passes.forward(random_points(region, count, self.random) * typical)[:-1]
        spreads = [z.std(axis=0) + _EVEN_SPREAD * z.std(axis=0).mean() + NEAR_ZERO for z in samples]
        return [(spread * sizes / typical).astype(self.passes.real) for spread in spreads]
