"""Decide the transformations of one image, by halving the box of their parameters.

A box's "share" is the least part of the transformation's size that reaches it. Boxes with the least share come first,
so the search has proved some size at any moment, and ends just below that of the nearest counterexample.

Halving does nothing against noise, or the many values of a large patch. So once the parameters move the pixels by
little more than those do, the box's hull goes to the usual steps of `certify`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.network.regions import Region
from nnverify.proof.boxes import Boxes
from nnverify.proof.forms import FormPass
from nnverify.prover.attacks.transformations import worst_images
from nnverify.prover.bab.boxes import BoxSearch, Findings
from nnverify.prover.bab.loop import Frontier
from nnverify.prover.query import Judge, Query
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.spec.transformations.bounds import TILE, ImageBounds
from nnverify.spec.transformations.images import Enclosure

_DEFAULT_WORK, _FEWEST_BOXES = costs.seconds(40), 200  # for one image, without a time limit
_FAILED_HULL = 8  # one that stays open has taken all the steps, and counts as so many
_FIRST_SAMPLES, _PATCH_SAMPLES, _LAST_SAMPLES, _SAMPLE_WORK = 16, 256, 4096, costs.seconds(1)
_VISITED, _JUDGED = 4, 3  # boxes of a batch whose corners are tried, and images that are then tested as witnesses
_MOST_HALVED_CONTENT = 12  # values of a patch
_MOST_BATCH = 256
_FIRST_HULL, _HULL_FACTOR, _LAST_HULL = 2.0, 3, 0.02  # the parameters' move, over that of noise and content
_NARROWEST = 1e-7  # of a parameter's range
_MOST_GIVEN_UP = 2000  # boxes; more of them fill a whole tie, which no halving closes
_CALLS_PER_BOX, _CALLS_PER_PIXEL = 25, 0.1  # what a box costs beside its passes through the network
_LINEAR_WEIGHT = 0.1  # of a row's own slope in a score


class Witness(NamedTuple):
    share: float
    parameters: Array
    image: Array


@dataclass(frozen=True)
class Aim:
    """What to find out. The `sized` parameters shrink with a share, toward the point nearest to no change at all.

    After a witness with the share w, the search goes on until it has proved `enough(w)`. Without a time limit, it
    also ends after `most_hulls`.
    """

    sized: Array
    enough: Callable[[float], float]
    most_hulls: int


class _LeastShareFirst(Frontier[Boxes]):
    """Gives the boxes with the least shares, and the newest among equals. Those from `limit` on only wait.

    The boxes of a batch have the same tile, and no other tile comes before theirs is done.
    """

    def __init__(self, shares_of: Callable[[Boxes], Array], tiles_of: Callable[[Boxes], Array], root: Boxes) -> None:
        self.tiles_of = tiles_of
        self.shares_of, self.boxes, self.shares, self.limit = shares_of, root[:0], np.zeros(0), np.inf

    def __len__(self) -> int:
        return int(np.count_nonzero(self.shares < self.limit))

    def add(self, boxes: Boxes) -> None:
        self.boxes, self.shares = Boxes.joined([self.boxes, boxes]), np.append(self.shares, self.shares_of(boxes))

    def take(self, count: int) -> list[Boxes]:
        chosen = np.argsort(-self.shares, kind="stable")[-len(self) :]
        tiles = self.tiles_of(self.boxes)[chosen]
        chosen = chosen[tiles == tiles[-1]][-count:]
        taken, kept = self.boxes[chosen], np.delete(np.arange(len(self.shares)), chosen)
        self.boxes, self.shares = self.boxes[kept], self.shares[kept]
        return [taken]


class TransformationSearch(BoxSearch):
    """The search on one image. `decide` runs the usual steps on a region, with all their time if it is the last try."""

    def __init__(
        self,
        bounds: ImageBounds,
        passes: Passes,
        aim: Aim,
        judge: Judge,
        decide: Callable[[Region, bool], Query],
        deadline: Deadline,
    ) -> None:
        self.bounds, self.images, self.passes, self.aim = bounds, bounds.images, passes, aim
        self.judge, self.decide, self.deadline = judge, decide, deadline
        root, transformation = self.images.root, self.images.transformation
        self.neutral = np.clip(0, root.lower, root.upper)
        self.waiting = _LeastShareFirst(self.shares_of, bounds.tiles, root)
        super().__init__(root, min(bounds.batch, _MOST_BATCH), self.waiting)
        self.witness: Witness | None = None
        self._given_up, self._given_up_count = np.inf, 0  # the least share of such a box, and their number
        self._hulls, self._hull_move = 0, _FIRST_HULL
        axes, named = np.arange(root.lower.shape[1]), transformation.axes
        self._is_place = np.isin(axes, [named.get("row", -1), named.get("column", -1)])
        self._on_grid = self._is_place | np.isin(axes, [named.get("right", -1), named.get("down", -1)])
        self._is_halved = axes < len(named)
        self._halves_content = 0 < transformation.content <= _MOST_HALVED_CONTENT
        self._is_halved |= self._halves_content
        self._round_trip = costs.round_trip(costs.NetworkSize.of(bounds.layers[:-1], len(self.images.image)))

    @property
    def proved_share(self) -> float:
        """Every box with a smaller share is closed. It is infinite once all are."""
        return float(min(self._given_up, self.waiting.shares.min(initial=np.inf)))

    def shares_of(self, boxes: Boxes) -> Array:
        steps = np.clip(self.neutral, boxes.lower, boxes.upper) - self.neutral
        whole = np.where(steps > 0, self.roots.upper - self.neutral, self.neutral - self.roots.lower)
        return (np.abs(steps) / (whole + NEAR_ZERO))[:, self.aim.sized].max(axis=1, initial=0)

    def finish(self, random: np.random.Generator) -> None:
        """Sample, search, and sample for longer if that has decided nothing."""
        samples = int(min(_LAST_SAMPLES, _SAMPLE_WORK / self._round_trip))
        self.sample(min(_PATCH_SAMPLES, samples) if self.images.transformation.side else _FIRST_SAMPLES, random)
        overhead = costs.calls(_CALLS_PER_BOX + _CALLS_PER_PIXEL * len(self.images.image))
        per_box = overhead + self._round_trip * (self.bounds.variables + 3)
        self.run(self.deadline, np.inf if self.deadline.is_set else max(_FEWEST_BOXES, _DEFAULT_WORK / per_box))
        if self.witness is None and self.proved_share < np.inf:
            self.sample(samples, random)

    def sample(self, count: int, random: np.random.Generator) -> None:
        """Try random parameters, many of which lie on the sides of the box."""
        lower, upper = self.roots.lower, self.roots.upper
        for start in range(0, count, _FIRST_SAMPLES):
            if self.witness is None and not self.deadline.passed:
                steps = random.uniform(-0.25, 1.25, (min(_FIRST_SAMPLES, count - start), lower.shape[1]))
                steps = np.where(self._is_place, random.random(steps.shape), steps)
                self._visit(np.clip(lower + steps * (upper - lower), lower, upper))

    def _visit(self, points: Array, starts: Array | None = None) -> None:
        """Attack at those of these parameters that would give a nearer witness."""
        shares = self.shares_of(Boxes.as_roots(points, points))
        if not (is_nearer := shares < (self.witness.share if self.witness else np.inf)).any():
            return
        points, shares = points[is_nearer], shares[is_nearer]
        images, values = worst_images(self.images, self.passes, points, starts)
        found = np.flatnonzero(values >= 0)
        for k in found[np.lexsort((-values[found], shares[found]))][:_JUDGED]:
            parameters = points[k, : len(self.images.transformation.axes)].copy()
            if self.images.transformation.side:
                parameters[-2:] = self.images.places(Boxes.as_roots(points[k], points[k]))[0]
            if (image := self.judge(images[k])) is not None and self.images.contains(parameters, image):
                self.witness = Witness(float(shares[k]), parameters, image)
                self.waiting.limit = min(self.waiting.limit, self.aim.enough(self.witness.share))
                return

    def positions(self, boxes: Boxes) -> Array:
        """Return the middles, unless a side holds a kink that all pixels share: at no change, or at a whole pixel.

        The places of a patch are cut between tiles first.
        """
        positions = boxes.middles
        for kinks in (self._on_grid * np.round(positions), self._is_place * TILE * np.round(positions / TILE)):
            positions = np.where((boxes.lower < kinks) & (kinks < boxes.upper), kinks, positions)
        return positions

    def bounded(self, boxes: Boxes) -> Findings:
        found = Findings(np.empty(len(boxes)), np.empty(boxes.lower.shape), np.empty(boxes.lower.shape))
        for chosen, enclosure, passed in self.bounds.passes(boxes):
            for whole, part in zip(found, self._findings(boxes[chosen], enclosure, passed)):
                whole[chosen] = part
        return found

    def _findings(self, boxes: Boxes, enclosure: Enclosure, passed: FormPass) -> Findings:
        (found, rows), each = passed.decided(needs_all=True), np.arange(len(boxes))
        blame, slopes = np.zeros((2, *boxes.lower.shape))
        blame[:, enclosure.axes], slopes[:, enclosure.axes] = found.blame, passed.forms.terms[1:, each, rows].T
        moves = enclosure.moves / (enclosure.moves.sum(axis=1, keepdims=True) + NEAR_ZERO)
        scores = blame + _LINEAR_WEIGHT * np.abs(slopes) + found.rest[:, None] * moves
        scores = np.where(np.isfinite(scores).all(axis=1, keepdims=True), scores, moves)
        is_wide = boxes.upper - boxes.lower > _NARROWEST * (self.roots.upper - self.roots.lower)
        corners = np.where(slopes == 0, boxes.middles, np.where(slopes > 0, boxes.upper, boxes.lower))
        corners[~(passed.linear[each, rows] >= 0)] = np.nan  # only the errors keep such a box open
        return Findings(found.bounds, scores * (is_wide & self._is_halved), corners)

    def reviewed(self, boxes: Boxes, found: Findings) -> Findings:
        if len(likely := np.flatnonzero(~np.isnan(found.points[:, 0]))[-_VISITED:]):
            nearest = np.clip(self.neutral, boxes.lower[likely], boxes.upper[likely])
            corners = found.points[likely]
            self._visit(np.unique([*corners, *np.where(self.aim.sized, nearest, corners)], axis=0))
        if self.images.radius or (self.images.transformation.side and not self._halves_content):
            moves = self._relative_moves(boxes)
            for k in np.argsort(self.shares_of(boxes), kind="stable"):
                if moves[k] <= self._hull_move and self.shares_of(boxes[[k]])[0] < self.waiting.limit:
                    self._by_hull(boxes[[k]], moves[k], Findings(*(part[k : k + 1] for part in found)))
        return found

    def _relative_moves(self, boxes: Boxes) -> Array:
        """Return how far each box moves the pixels, over how far they move at a single point of what can be halved."""
        images, forms = self.images, self.images.enclosure(boxes).forms
        radii, is_content = forms.spread + forms.slack, images.covered(boxes) & (not self._halves_content)
        if images.euclidean and images.radius:
            moves = np.linalg.norm(radii * ~is_content, axis=1) / images.radius
        else:
            lasting = images.radius * radii.shape[1] / 2 + (radii * is_content).sum(axis=1)
            moves = (radii * ~is_content).sum(axis=1) / lasting
        return (
            np.where(np.equal(*images.places(boxes)).all(axis=1), moves, np.inf)
            if images.transformation.side
            else moves
        )

    def _by_hull(self, box: Boxes, move: float, found: Findings) -> None:
        """Run the usual steps on the hull of a box. Change its findings if they close it, or if it is given up."""
        self._visit(box.middles)
        if self.deadline.passed or not self.shares_of(box)[0] < self.waiting.limit:
            return
        hull, is_last = self.images.hull(box), move < _LAST_HULL
        query = self.decide(Region(hull, hull), is_last)
        self._hulls += 1 if query.is_refuted else _FAILED_HULL
        if query.is_refuted and (refutation := query.refutation()) is not None:
            found.bounds[0] = query.highest_bound
            self.refutations.append((int(box.numbers[0]), refutation))
        else:
            self._hull_move = max(min(self._hull_move, move / _HULL_FACTOR), _LAST_HULL)
            found.scores[0] *= not is_last
            if query.witness is not None:
                self._visit(box.middles, query.witness[None])
        if not self.deadline.is_set and self._hulls >= self.aim.most_hulls:
            self.waiting.limit = -np.inf

    def left_uncut(self, boxes: Boxes, bounds: Array) -> None:
        is_closed = bounds < 0
        super().left_uncut(boxes[is_closed], bounds[is_closed])
        given_up = self.shares_of(boxes[~is_closed])
        self._given_up = min(self._given_up, given_up.min(initial=np.inf))
        self._given_up_count += len(given_up)
        if self._given_up_count > _MOST_GIVEN_UP:
            self.waiting.limit = -np.inf
