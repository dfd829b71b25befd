"""Bound outputs on many regions: by IBP and CROWN in batches, and then region by region while there is time."""

import threading
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.output_ranges import (
    AffineLimits,
    RangeCertificate,
    RangeClaim,
    RangeProof,
    end_rows,
    linear_limits,
    ranges_of,
)
from nnverify.deadlines import Deadline
from nnverify.memory import require_memory
from nnverify.network.graph import Network
from nnverify.network.layers import Layers
from nnverify.network.regions import Region
from nnverify.network.weights.patches import Patch
from nnverify.progress import Progress, counted
from nnverify.proof.backward import OnPatches, pulled_back, rows_of
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import GroupProof, Refutation
from nnverify.proof.rows import CrownEvidence
from nnverify.prover.attacks import pgd
from nnverify.prover.plans.extremes import PLAN, Extremes, allowed_gaps, end_sizes, stated, values_at
from nnverify.prover.poles import pole_notices
from nnverify.prover.runner import run_plan
from nnverify.prover.settings import Settings
from nnverify.prover.threads import each_on_threads
from nnverify.questions.ranges.ibp import ibp_steps
from nnverify.questions.ranges.regions import Regions
from nnverify.solvers.passes import Passes
from nnverify.spec.quantities import Quantities

FEWEST_BATCHED = 16
_MOST_PIECES = 1024  # combinations of categories that are bounded one by one
_BYTES_PER_ENTRY = 32  # of the inputs that are found, with their copies
_PGD_STEP_LENGTHS = np.geomspace(1, 0.02, 8)  # the first reaches a corner
_OVERTIME = 0.4  # seconds past the limit, in which regions still get their first bounds and affine functions
_LEAST_SHARE = 0.02  # of the time that is left, for one region
_CURVE_SPARE = 1e-13  # another machine may round a curve differently


class OutputRanges:
    """The search for the ranges of some quantities on all regions.

    Each array has a row for each of the `regions`, with an entry for each end: the maximum of each quantity, and then
    that of its negative. A region that the user gave may be split into several, one for each combination of
    categories. It is then their owner.
    """

    def __init__(
        self,
        network: Network,
        quantities: Quantities,
        regions: Regions,
        tolerance: float | None,
        affine: bool,
        settings: Settings,
    ) -> None:
        self.network, self.quantities, self.tolerance, self.settings = network, quantities, tolerance, settings
        self.regions, self.owners = regions.by_categories(0 if affine else _MOST_PIECES)
        self.observed = quantities.observed(network)
        shape = (len(self.regions), 2 * self.observed.size)
        entries = shape[0] * shape[1] * network.input_size
        require_memory(_BYTES_PER_ENTRY * entries, "an input for each end", "ask for fewer regions or outputs")
        self.limits, self.attained = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.points = np.zeros((*shape, network.input_size))
        # A region without an entry has plain CROWN bounds.
        self.refutations = dict.fromkeys(range(shape[0]), Refutation((), (None,) * shape[1]))
        self.notices = set[str]()
        self.affine: AffineLimits | None = None
        if affine:
            self.affine = AffineLimits(np.zeros((shape[0], shape[1] * network.input_size)), np.full(shape, np.inf))
        self._present: tuple[int, Extremes] | None = None
        self._lock, self._is_closed = threading.Lock(), False  # work that was given up must change nothing

    def run(self, deadline: Deadline) -> None:
        try:
            deadline.held(partial(self._work, deadline), give_up=self._keep_present)
        finally:
            with self._lock:
                self._is_closed = True
        if np.isfinite(self.attained[0]).all():
            self.network._require_agreement_at(self.points[0, [0, -1]])

    def _work(self, deadline: Deadline) -> None:
        passed_at = cache(time.monotonic)  # the moment of its first call

        def is_late() -> bool:
            return deadline.passed and passed_at() + _OVERTIME < time.monotonic()

        if deadline.is_set:
            self._on_batches("interval bounds", self._bound_by_ibp, is_late)
        if self.affine is not None:
            self._on_batches("affine functions", self._find_affine_functions, is_late)
        waiting = list(range(len(self.regions)))
        if len(waiting) >= FEWEST_BATCHED:
            self._on_batches("linear bounds", partial(self._bound_by_crown, deadline), lambda: deadline.passed)
            waiting = self._worth_more(deadline)
        for done, k in enumerate(waiting):
            if deadline.passed:
                break
            progress = partial(self._report, done, len(waiting)) if len(waiting) > 1 else self.settings.report
            self._bound_alone(k, progress, deadline.share(max(1 / (len(waiting) - done), _LEAST_SHARE)))
        if deadline.passed and not deadline.is_set:  # by Ctrl-C
            self._on_batches("interval bounds", self._bound_by_ibp, is_late)

    def _report(self, done: int, total: int, text: str) -> None:
        self.settings.report(counted(f"{done}/{total} regions: {text}", done, total))

    def _on_batches(self, text: str, work: Callable[[slice], None], stops: Callable[[], bool]) -> None:
        def run(span: slice) -> None:
            if not (self._is_closed or stops()):
                self._report(span.start, len(self.regions), text)
                work(span)

        each_on_threads(run, self.regions.outer.batches(self.observed.layers))

    def _worth_more(self, deadline: Deadline) -> list[int]:
        """Return the regions to go on with after CROWN, the widest gap first."""
        gaps = (self.limits - self.of_owners(self.attained)[self.owners]).max(axis=1)
        widest = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > (self.tolerance or 0))].tolist()
        if deadline.is_set:
            return widest
        if self.owners[-1] + 1 < FEWEST_BATCHED:
            return widest[:FEWEST_BATCHED]
        return np.flatnonzero(~np.isfinite(gaps)).tolist()  # one pole leaves a whole batch without bounds

    def of_owners(self, values: Array) -> Array:
        """Return the highest values among the regions of each owner."""
        return np.maximum.reduceat(values, np.unique(self.owners, return_index=True)[1])

    def best_points(self) -> Array:
        """Return the input that attains each end of each owner. It is NaN if the time was up before any was tried."""
        self.points[~np.isfinite(self.attained)] = np.nan
        if self.owners[-1] + 1 == len(self.owners):
            return self.points
        ends, places = (
            np.arange(self.limits.shape[1]),
            (np.flatnonzero(self.owners == k) for k in np.unique(self.owners)),
        )
        return np.array([self.points[rows[self.attained[rows].argmax(axis=0)], ends] for rows in places])

    def misses_tolerance(self) -> Array:
        """Return a mask of the ends of each owner whose gap is wider than the tolerance."""
        attained = self.of_owners(self.attained)
        return ~(self.of_owners(self.limits) - attained <= allowed_gaps(attained, self.tolerance)) | ~np.isfinite(
            attained
        )

    def _keep(self, span: slice, limits: Array, refutation: Refutation | None, attained: Array, points: Array) -> None:
        """Keep the bounds and attained values that are better.

        A region's bounds share one proof, so they are replaced together.
        """
        with self._lock:
            if self._is_closed:
                return
            is_better = attained > self.attained[span]
            self.attained[span][is_better], self.points[span][is_better] = attained[is_better], points[is_better]
            for row in np.flatnonzero(~(limits.sum(axis=1) > self.limits[span].sum(axis=1))).tolist():
                self.limits[span.start + row] = limits[row]
                if refutation is None:
                    self.refutations.pop(span.start + row, None)
                else:
                    self.refutations[span.start + row] = refutation

    def _bound_alone(self, k: int, progress: Progress, deadline: Deadline) -> None:
        """Run the whole plan on region k."""
        extremes = Extremes(self.observed.layers, self.regions[k], self.tolerance, self.settings, f"region {k}")
        extremes.progress = progress
        self._present = k, extremes
        run_plan(PLAN, extremes, deadline, extremes.report)
        if not np.isfinite(extremes.limits).all():
            self.notices = self.notices.union(pole_notices(extremes.query.bounds))
        self._keep_present()

    def _keep_present(self) -> None:
        if (present := self._present) is not None:
            k, extremes = present
            limits, refutation = extremes.proved()
            self._keep(slice(k, k + 1), limits[None], refutation, extremes.attained[None], extremes.points[None])

    def _starts(self, span: slice) -> Region:
        """Return a region that has each box of the batch once for each end."""
        inner = self.regions.inner.nodes(span)
        each = inner[np.arange(len(inner.lower)).repeat(self.limits.shape[1])]
        return self.regions.discrete.searched(Region(each, each)) if inner.center is None else self.regions[span.start]

    def _bound_by_ibp(self, span: slice) -> None:
        """Bound a batch in the quickest way: by IBP, with CROWN for the last layer alone. Evaluate the centres too."""
        layers, shape = self.observed.layers, self.points[span].shape
        if np.isfinite(self.attained[span]).all():
            return
        steps = ibp_steps(layers)
        nodes = NeuronBounds(layers, self.regions.outer.nodes(span))
        for step in steps:
            nodes.bound_by_ibp(step.layer)
            nodes.tilt(step.layer)
        limits = linear_limits(nodes)
        middles = np.broadcast_to(self._starts(span).middle, (shape[0] * shape[1], shape[2])).reshape(shape)
        values = values_at([*layers[:-1], end_rows(layers[-1])], middles[:, 0])
        proof = Refutation(steps, (GroupProof(len(steps), CrownEvidence()),) * shape[1])
        self._keep(span, stated(limits, end_sizes(limits)), proof, values, middles)

    def _bound_by_crown(self, deadline: Deadline, span: slice) -> None:
        """Bound a batch by CROWN, and find attained values by a few steps of PGD."""
        *hidden, last = self.observed.layers
        layers, region, (boxes, ends, inputs) = [*hidden, end_rows(last)], self._starts(span), self.points[span].shape
        members = np.tile(np.eye(ends, dtype=bool), (boxes, 1))
        starts = np.broadcast_to(region.middle, (boxes * ends, inputs))
        points, _ = pgd.run_pgd(
            Passes(layers, inputs), region, members, starts, _PGD_STEP_LENGTHS, deadline, stops_at_violation=False
        )
        attained = values_at(layers, points)[members].reshape(boxes, ends)
        limits = linear_limits(NeuronBounds.of(self.observed.layers, self.regions.outer.nodes(span)))
        self._keep(span, stated(limits, end_sizes(limits)), None, attained, points.reshape(boxes, ends, inputs))

    def _find_affine_functions(self, span: slice) -> None:
        """Prove CROWN's affine lower and upper bounds for a batch."""
        layers = self.quantities.layers(self.network)
        nodes = NeuronBounds.of(layers, self.regions.outer.nodes(span))
        offsets = linear_limits(nodes, slopes := _crown_coefficients(layers, nodes))
        offsets = stated(offsets, end_sizes(offsets) + np.abs(slopes) @ nodes.domain.extent)
        with self._lock:
            if self.affine is not None and not self._is_closed:
                self.affine.slopes[span], self.affine.offsets[span] = slopes.reshape(len(slopes), -1), offsets

    def certificate(self) -> RangeCertificate:
        lower, upper = ranges_of(self.observed, self.limits)
        spare = 0.0 if self.observed.curve is None else _CURVE_SPARE
        claim = RangeClaim(self.regions.outer, self.quantities, lower - spare, upper + spare, self.affine)
        return RangeCertificate(self.network.sha256, claim, RangeProof(self.limits, tuple(self.refutations.items())))


def _crown_coefficients(layers: Layers, nodes: NeuronBounds) -> Array:
    """Return the inputs' coefficients after CROWN's backward pass, of shape (node, end, input)."""
    ends, (count, inputs) = end_rows(layers[-1]), nodes.domain.lower.shape
    owner = np.arange(count).repeat(ends.size)

    def relaxed(k: int, patch: Patch) -> Patch:
        patch = layers[k].activation.completed(patch)
        ranges = patch.of(nodes.lower[k]), patch.of(nodes.upper[k])
        return Patch(patch.entries, layers[k].activation.through_crown_lines(patch.values, *ranges, owner)[0])

    slopes = np.zeros((len(owner), inputs))
    on_sources = rows_of(ends, np.tile(np.arange(ends.size), count), {})
    if (found := pulled_back(layers, on_sources, relaxed, OnPatches({}))) is not None:
        slopes[:, found.entries] = np.nan_to_num(found.values)
    return slopes.reshape(count, ends.size, inputs)
