"""Bound every entry of the Jacobian on one region, which may be split into a box for each combination of categories."""

import logging
import time
from functools import partial

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.jacobians import JacobianCertificate, JacobianClaim, JacobianProof
from nnverify.deadlines import Deadline
from nnverify.memory import require_memory
from nnverify.network.graph import Network
from nnverify.progress import counted
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.jacobian import JacobianPrecision, jacobian_ends
from nnverify.proof.refutation import apply_steps
from nnverify.prover.bab.derivatives import Derivatives, Wanted
from nnverify.prover.bab.splits import cuts_inputs
from nnverify.prover.bab.tree import GrowingTree
from nnverify.prover.plans.extremes import stated
from nnverify.prover.poles import slope_notices
from nnverify.prover.settings import Settings
from nnverify.questions.ranges.ibp import ibp_steps
from nnverify.questions.ranges.regions import Regions
from nnverify.solvers import costs
from nnverify.spec.quantities import Quantities

_TOLERANCE = 1e-4  # of the largest slope of an entry
_WORK, _MOST_NODES = costs.seconds(0.5), 5000  # without a time limit
_MOST_PIECES = 32  # combinations of categories that are bounded one by one
_BYTES_PER_ENTRY = 100
_log = logging.getLogger(__name__)


class JacobianRanges:
    """The search for bounds on a Jacobian.

    After `run`, `lower` and `upper` are proved, and `least` and `most` are the extremes that were seen. Their shape is
    (output, input).
    """

    def __init__(
        self, network: Network, quantities: Quantities, region: Regions, tolerance: float | None, settings: Settings
    ) -> None:
        self.network, self.quantities, self.tolerance, self.settings = network, quantities, tolerance, settings
        self.regions, self.layers = region.by_categories(_MOST_PIECES)[0], quantities.layers(network)
        self.inputs, shape = np.arange(network.input_size), (self.layers[-1].size, network.input_size)
        widest = max(network.input_size, *(layer.size for layer in self.layers))
        require_memory(_BYTES_PER_ENTRY * shape[0] * widest, "the Jacobian", "ask for fewer outputs")
        self.lower, self.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        self.least, self.most = np.full(shape, np.nan), np.full(shape, np.nan)
        self.notices = list[str]()
        self._plain = JacobianProof(ibp_steps(self.layers), GrowingTree(tighten=True).cuts(), JacobianPrecision())
        self._proved = [(self.lower, self.upper, self._plain)] * len(self.regions)
        self._searches = list[Derivatives]()

    def run(self, deadline: Deadline) -> JacobianCertificate:
        deadline.held(partial(self._work, deadline), give_up=lambda: None)
        proved = list(self._proved)
        for k, search in enumerate(list(self._searches)):
            if proved[k][2] is self._plain and search.root is not None:  # it was given up while branching
                proved[k] = search.root
        self.least, self.most = self._found()
        lowers, uppers, proofs = zip(*proved)
        lower, upper = np.min(lowers, axis=0), np.max(uppers, axis=0)
        self.lower, self.upper = (
            np.where(end == 0, 0.0, sign * stated(sign * end, _entry_sizes(lower, upper)))
            for sign, end in ((-1, lower), (1, upper))
        )
        self.network._require_agreement_at(self.regions[0].middle[None])
        claim = JacobianClaim(self.regions.outer, self.quantities, self.inputs, self.lower, self.upper)
        return JacobianCertificate(self.network.sha256, claim, proofs)

    def misses_tolerance(self) -> Array:
        """Return a mask of the entries whose gap is wider than the tolerance."""
        gaps = np.maximum(self.least - self.lower, self.upper - self.most)
        return ~(gaps <= stated(self._unit(self.least, self.most), 10 * _entry_sizes(self.least, self.most)))

    def _work(self, deadline: Deadline) -> None:
        progress, count = self.settings.report, len(self.regions)
        for k in range(count) if deadline.is_set else ():
            progress("interval bounds")
            nodes = apply_steps(NeuronBounds(self.layers, self.regions.outer[k].domain), self._plain.steps)
            lower, upper = jacobian_ends(nodes[None], self.inputs, JacobianPrecision())
            self._proved[k] = lower[0], upper[0], self._plain
        progress("sampling gradients")
        for k in range(count):
            self._searches.append(Derivatives(self.layers, self.regions[k], self.inputs, self.settings.seed))
        for k, search in enumerate(self._searches):
            began = time.monotonic()
            self._report(k, "linear bounds")
            search.tree.report = partial(self._report, k, "branch and bound")
            search.run(self._wanted, deadline.share(1 / (count - k)), self._most_nodes(search, deadline))
            self._proved[k] = search.lower, search.upper, search.proof()
            if not np.isfinite([search.lower, search.upper]).all():
                self.notices = slope_notices(search.ranges.bounds)
            gap = np.maximum(search.least - search.lower, search.upper - search.most).max()
            _log.info("region %d: %d nodes, %.2f s: a gap of %.4g", k, search.size, time.monotonic() - began, gap)

    def _report(self, done: int, step: str, detail: str = "") -> None:
        total, text = len(self.regions), step + detail
        self.settings.report(
            counted(f"{done}/{total} combinations of categories: {text}", done, total) if total > 1 else text
        )

    def _most_nodes(self, search: Derivatives, deadline: Deadline) -> float:
        if deadline.is_set:
            return np.inf
        size = costs.NetworkSize.of(self.layers[:-1], len(self.inputs))
        affordable = min(_WORK / (size.neurons * costs.round_trip(size) + 1), _MOST_NODES)
        return affordable / np.sqrt(len(self.regions)) if cuts_inputs(search.region.outer) else 0

    def _found(self) -> tuple[Array, Array]:
        """Return the least and the greatest derivatives that were seen. They are NaN if none was."""
        searches, nothing = list(self._searches), np.full(self.lower.shape, np.nan)
        least = np.fmin.reduce([nothing, *(search.least for search in searches)])
        return least, np.fmax.reduce([nothing, *(search.most for search in searches)])

    def _unit(self, least: Array, most: Array) -> Array:
        return np.asarray(self.tolerance or _TOLERANCE * _entry_sizes(least, most) + NEAR_ZERO)

    def _wanted(self) -> Wanted:
        """Return the bounds to aim at: within the tolerance of the derivatives seen, and of any sign they share."""
        least, most = self._found()
        unit, lowest, highest = self._unit(least, most), np.where(least > 0, 0, -np.inf), np.where(most < 0, 0, np.inf)
        return Wanted(np.maximum(least - unit, lowest), np.minimum(most + unit, highest), unit)


def _entry_sizes(lower: Array, upper: Array) -> Array:
    """Return a scale for each entry. It is mostly the entry's own magnitude, since features differ in scale."""
    sizes = np.maximum(np.abs(lower), np.abs(upper))
    return sizes + _TOLERANCE * sizes.max(axis=1, keepdims=True)
