"""The ranges of some quantities on regions: linear bounds on all at once, and then more while there is time."""

from dataclasses import dataclass

import numpy as np

from nnverify.analyses.plans import follow
from nnverify.analyses.ranges.extremes import PLAN, Extremes, end_sizes, stated, values_at
from nnverify.analyses.ranges.regions import Regions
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
from nnverify.certificates.claims.quantities import Quantities
from nnverify.certificates.evidence.ranges import Refutation
from nnverify.deadlines import Deadline, Progress
from nnverify.network.graph import Network
from nnverify.network.layers import Layers
from nnverify.network.regions import Region
from nnverify.network.weights.patches import Patch
from nnverify.proof.backward import OnPatches, pulled_back, rows_of
from nnverify.proof.linear import NeuronBounds
from nnverify.search import attacks
from nnverify.search.poles import pole_notices
from nnverify.search.threads import each_on_threads
from nnverify.solvers.passes import Passes

FEWEST_BATCHED = 16
_BATCH_STEPS = np.geomspace(1, 0.02, 8)  # the first reaches a corner
_LEAST_SHARE = 0.02  # of the time that is left, for one region
_CURVE_SPARE = 1e-13  # another machine may round a curve differently


@dataclass(frozen=True)
class RangeSettings:
    tolerance: float | None
    seed: int
    progress: Progress


class OutputRanges:
    """Each array has a row for each region, and in that an entry for each end."""

    def __init__(self, network: Network, quantities: Quantities, regions: Regions, settings: RangeSettings) -> None:
        self.network, self.quantities, self.regions, self.settings = network, quantities, regions, settings
        self.observed = quantities.observed(network)
        shape = (len(regions), 2 * self.observed.size)
        self.limits, self.attained = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.points = np.zeros((*shape, network.input_size))
        self.refutations = dict[int, Refutation]()
        self.notices = set[str]()
        self.affine: AffineLimits | None = None

    def run(self, deadline: Deadline) -> None:
        waiting = list(range(len(self.regions)))
        if len(waiting) >= FEWEST_BATCHED:
            self.settings.progress(f"linear bounds on {len(waiting):,} regions")
            each_on_threads(self._bound_batch, self.regions.outer.batches(self.observed.layers))
            gaps = (self.limits - self.attained).max(axis=1)
            widest = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > (self.settings.tolerance or 0))]
            # One pole leaves a whole batch without bounds.
            waiting = widest.tolist() if deadline.is_set else np.flatnonzero(~np.isfinite(gaps)).tolist()
        for done, k in enumerate(waiting):
            if deadline.passed and len(self.regions) >= FEWEST_BATCHED:
                break
            self.settings.progress(f"{done}/{len(waiting)} regions")
            self._bound_alone(k, deadline.share(max(1 / (len(waiting) - done), _LEAST_SHARE)))
        self.network._require_agreement_at(self.points[0, [0, -1]])

    def _bound_alone(self, k: int, deadline: Deadline) -> None:
        own = Extremes(
            self.observed.layers, self.regions[k], self.settings.tolerance, self.settings.seed, f"region {k}"
        )
        follow(PLAN, lambda step: [own] if own.open else [], deadline)
        self.notices.update(() if np.isfinite(own.limits).all() else pole_notices(own.query.bounds))
        is_better = own.attained > self.attained[k]
        self.attained[k, is_better], self.points[k, is_better] = own.attained[is_better], own.points[is_better]
        if not own.limits.sum() > self.limits[k].sum():
            self.limits[k], self.refutations[k] = own.limits, own.refutation()

    def _bound_batch(self, span: slice) -> None:
        *hidden, last = self.observed.layers
        layers, inner, count = [*hidden, end_rows(last)], self.regions.inner.nodes(span), 2 * last.size
        each = inner[np.arange(len(inner.lower)).repeat(count)]
        region = Region(each, each) if inner.center is None else self.regions[span.start]
        members = np.tile(np.eye(count, dtype=bool), (len(inner.lower), 1))
        starts = np.broadcast_to(region.middle, each.lower.shape)
        points, _ = attacks.climb(
            Passes(layers, starts.shape[1]), region, members, starts, _BATCH_STEPS, Deadline(), ends_at_lead=False
        )
        self.points[span] = points.reshape(len(inner.lower), count, -1)
        self.attained[span] = values_at(layers, points)[members].reshape(-1, count)
        limits = linear_limits(NeuronBounds.of(self.observed.layers, self.regions.outer.nodes(span)))
        self.limits[span] = stated(limits, end_sizes(limits))

    def find_affine_functions(self) -> None:
        layers, outer = self.quantities.layers(self.network), self.regions.outer

        def of_batch(span: slice) -> tuple[Array, Array]:
            nodes = NeuronBounds.of(layers, outer.nodes(span))
            offsets = linear_limits(nodes, slopes := _usual_slopes(layers, nodes))
            return slopes, stated(offsets, end_sizes(offsets) + np.abs(slopes) @ nodes.domain.extent)

        slopes, offsets = map(np.concatenate, zip(*each_on_threads(of_batch, outer.batches(layers))))
        self.affine = AffineLimits(slopes.reshape(len(slopes), -1), offsets)

    def certificate(self) -> RangeCertificate:
        lower, upper = ranges_of(self.observed, self.limits)
        spare = 0.0 if self.observed.curve is None else _CURVE_SPARE
        claim = RangeClaim(self.regions.outer, self.quantities, lower - spare, upper + spare, self.affine)
        return RangeCertificate(self.network.sha256, claim, RangeProof(self.limits, tuple(self.refutations.items())))


def _usual_slopes(layers: Layers, nodes: NeuronBounds) -> Array:
    """The inputs' coefficients after the usual backward pass, of shape (node, end, input)."""
    ends, (count, inputs) = end_rows(layers[-1]), nodes.domain.lower.shape
    owner = np.arange(count).repeat(ends.size)

    def by_lines(k: int, patch: Patch) -> Patch:
        patch = layers[k].activation.completed(patch)
        ranges = patch.of(nodes.lower[k]), patch.of(nodes.upper[k])
        return Patch(patch.entries, layers[k].activation.through_usual_lines(patch.values, *ranges, owner)[0])

    slopes = np.zeros((len(owner), inputs))
    on_sources = rows_of(ends, np.tile(np.arange(ends.size), count), {})
    if (found := pulled_back(layers, on_sources, by_lines, OnPatches({}))) is not None:
        slopes[:, found.entries] = np.nan_to_num(found.values)
    return slopes.reshape(count, ends.size, inputs)
