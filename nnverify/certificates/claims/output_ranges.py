"""The claim that some quantities stay in their ranges on each of some regions.

An end is a quantity or its negation: first come all upper ends, and then all lower ones. A limit is a bound on an end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Table, Vector
from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import Rejected
from nnverify.network.domain import BallNorm, Domain
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import Refutation
from nnverify.spec.hidden_layers import HiddenLayer
from nnverify.spec.quantities import Observed, Quantities

_BATCH_ENTRIES = 2**17
_MOST_REGIONS, _MOST_QUANTITIES = 3, 20  # that are printed


@dataclass(frozen=True)
class StatedRegions:
    """Boxes, one to a row. With `centers`, each is cut down to a ball in the `norm`."""

    lower: Table
    upper: Table
    centers: Table | None = None
    radii: Vector | None = None
    norm: BallNorm = "2"

    def __post_init__(self) -> None:
        is_box = self.lower.shape == self.upper.shape and np.all(self.lower <= self.upper) and len(self)
        if not (is_box and np.isfinite([self.lower, self.upper]).all()) or (self.centers is None) != (
            self.radii is None
        ):
            raise ValueError("a region is empty or not finite")

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, k: int) -> StatedRegion:
        if self.centers is None or self.radii is None:
            return StatedRegion(self.lower[k], self.upper[k], None, 0.0)
        return StatedRegion(self.lower[k], self.upper[k], self.centers[k], float(self.radii[k]), self.norm)

    def batches(self, layers: Layers) -> list[slice]:
        """Split the regions into batches. Balls go one at a time."""
        widest = max(self.lower.shape[1], *(layer.size for layer in layers))
        step = max(1, _BATCH_ENTRIES // (widest * layers[-1].size)) if self.centers is None else 1
        return [slice(start, min(start + step, len(self))) for start in range(0, len(self), step)]

    def nodes(self, span: slice) -> Domain:
        first = self[span.start].domain
        return replace(first, lower=self.lower[span].astype(float), upper=self.upper[span].astype(float))


def end_rows(last: Affine) -> Affine:
    return last.signed(np.tile(np.arange(last.size), 2), np.repeat([1.0, -1.0], last.size))


def above(ends: Affine, limits: Array) -> Affine:
    """Return rows that are negative where the limits hold. One without a limit stays as it is."""
    return Affine(ends.weights, ends.bias - Interval(np.where(np.isfinite(limits), limits, 0.0)))


def linear_limits(nodes: NeuronBounds, slopes: Array | None = None) -> Array:
    """Bound the ends by CROWN, in the shape (node, end).

    With `slopes` of shape (node, end, input), bound the ends less those linear functions.
    """
    count, ends = len(nodes.domain.lower), end_rows(nodes.layers[-1])
    rows = ends[np.tile(np.arange(ends.size), count)]
    if slopes is not None:
        less = Interval(-slopes.reshape(rows.size, -1))
        rows = Affine(rows.weights | {0: rows.weights[0] + less if 0 in rows.weights else less}, rows.bias)
    limits = nodes.maximum(rows, owner=np.arange(count).repeat(ends.size)).reshape(count, -1)
    return np.where(np.isnan(limits), np.inf, limits)


def ranges_of(observed: Observed, limits: Array) -> tuple[Array, Array]:
    return observed.ends(-limits[:, observed.size :], limits[:, : observed.size])


@dataclass(frozen=True)
class AffineLimits:
    """Affine bounds: each end is at most its `slopes` times the input, plus its offset. Both have a row per region."""

    slopes: Table
    offsets: Table


@dataclass(frozen=True)
class RangeClaim:
    regions: StatedRegions
    quantities: Quantities
    lower: Table
    upper: Table
    affine: AffineLimits | None = None
    layer: HiddenLayer | None = None  # its values take the place of the outputs


@dataclass(frozen=True)
class RangeProof:
    """The `limits` before any curve, with their proofs. CROWN proves those of a region without a refutation."""

    limits: Table
    refutations: tuple[tuple[int, Refutation], ...]


@dataclass(frozen=True)
class RangeCertificate:
    KIND: ClassVar = "bounds"
    model: str
    claim: RangeClaim
    proof: RangeProof

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        claim, limits, regions = self.claim, self.proof.limits.astype(float), self.claim.regions
        network = network if claim.layer is None else claim.layer.applied(network)
        observed, refutations = claim.quantities.observed(network), dict(self.proof.refutations)
        if regions.lower.shape[1] != network.input_size or limits.shape != (len(regions), 2 * observed.size):
            raise ValueError("its regions or limits have another size than the model")
        lower, upper = ranges_of(observed, limits)
        is_shaped = claim.lower.shape == claim.upper.shape == lower.shape
        if not (is_shaped and np.all(claim.lower <= lower) and np.all(claim.upper >= upper)):
            raise Rejected("its ranges are narrower than its limits")
        is_linear = ~np.isin(np.arange(len(regions)), list(refutations))
        for span in regions.batches(observed.layers):
            if is_linear[span].any():
                proved = linear_limits(NeuronBounds.of(observed.layers, regions.nodes(span), arithmetic))
                _require((proved <= limits[span]) | ~is_linear[span, None], span, "ranges")
        *hidden, last = observed.layers
        for k, refutation in refutations.items():
            unknown = NeuronBounds(
                [*hidden, above(end_rows(last), limits[k])], regions[k].domain, arithmetic=arithmetic
            )
            if not np.all(limits[k] > -np.inf):
                raise Rejected(f"region {k}: a limit is not a number")
            groups = [None if limit == np.inf else np.array([end]) for end, limit in enumerate(limits[k])]
            refutation.require(unknown, groups, f"region {k}")
        if claim.affine is not None:
            self._require_affine(claim.quantities.layers(network), claim.affine, arithmetic)
        return list(self._sentences(claim.quantities.names(network)))

    def _require_affine(self, layers: Layers, affine: AffineLimits, arithmetic: Arithmetic) -> None:
        regions = self.claim.regions
        if affine.offsets.shape != self.proof.limits.shape:
            raise ValueError("it does not have an offset for each end")
        slopes = affine.slopes.astype(float).reshape(*affine.offsets.shape, regions.lower.shape[1])
        for span in regions.batches(layers):
            proved = linear_limits(NeuronBounds.of(layers, regions.nodes(span), arithmetic), slopes[span])
            _require(proved <= affine.offsets[span], span, "affine functions")

    def _sentences(self, names: Sequence[str]) -> Iterator[str]:
        claim, count = self.claim, len(self.claim.regions)
        for k in range(min(count, _MOST_REGIONS)):
            yield f"on {claim.regions[k]}: {ranges_text(names, claim.lower[k], claim.upper[k])}"
        if count > _MOST_REGIONS:
            yield f"on all {count:,} stored regions: {ranges_text(names, claim.lower.min(0), claim.upper.max(0))}"
            yield "on each of them, each of these stays in the range that is stored for it"
        if claim.affine is not None:
            yield "each also stays between its two stored affine functions"
        if claim.layer is not None:
            yield f"in all of these, the outputs are {claim.layer}"


def ranges_text(names: Sequence[str], lower: Array, upper: Array) -> str:
    shown = zip(names[:_MOST_QUANTITIES], lower.tolist(), upper.tolist())
    text = "; ".join(f"{name} is in [{rounded_down(low)}, {rounded_up(high)}]" for name, low, high in shown)
    rest = len(lower) - _MOST_QUANTITIES
    return f"{text}; and {rest:,} more are in their stored ranges" if rest > 0 else text


def _require(holds: Array, span: slice, what: str) -> None:
    for k, _ in np.argwhere(~holds):
        raise Rejected(f"region {span.start + k}: linear bounds do not prove its {what}")
