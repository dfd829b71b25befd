"""The set of inputs that a proof is about."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nnverify.arithmetic.rounding import add_up, gamma, inflate, up
from nnverify.arrays import Array, owned, row_dots
from nnverify.network.weights.patches import Patch

EVERY_NODE = slice(None)
BallNorm = Literal["2", "1"]


@dataclass(frozen=True)
class Domain:
    """A box, cut down to a ball in the `norm` if `center` is given.

    An l1 ball lies within the l2 ball of the same radius, so a proof may take it for that one.
    """

    lower: Array
    upper: Array
    center: Array | None = None
    radius: float = 0.0
    norm: BallNorm = "2"

    @property
    def extent(self) -> Array:
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return size if size.ndim == 1 else size.max(axis=0)

    @property
    def free(self) -> int:
        """How many inputs are not fixed."""
        return int(np.count_nonzero(self.upper > self.lower))

    def __getitem__(self, nodes: Any) -> "Domain":
        return self if self.lower.ndim == 1 else replace(self, lower=self.lower[nodes], upper=self.upper[nodes])

    def part(self, patch: Patch) -> "Domain":
        """Return its projection onto the inputs of a patch."""
        center = None if self.center is None else patch.of(self.center)
        return Domain(patch.of(self.lower), patch.of(self.upper), center, self.radius, self.norm)

    def enclosure(self) -> tuple[Array, Array]:
        """Return (offset, scale) such that each point is offset + scale * t, with t in the unit box or ball."""
        if self.center is not None:
            return self.center, np.full(len(self.center), self.radius)
        middle = self.lower / 2 + self.upper / 2
        return middle, np.maximum(add_up(self.upper, -middle), add_up(middle, -self.lower))

    def distance(self, point: Array) -> float:
        """Return an upper bound on the distance from the ball's centre."""
        steps = np.abs(point - self.center)
        if self.norm == "1":
            return float(inflate(steps.sum(), len(point) + 1)) if steps.any() else 0.0
        return float(np.sqrt(inflate(steps @ steps, len(point) + 4))) if steps.any() else 0.0

    def contains(self, point: Array) -> bool:
        in_box = bool(np.all((self.lower <= point) & (point <= self.upper)))
        return in_box and (self.center is None or self.distance(point) <= self.radius)

    def support(self, rows: Array, owner: Any = EVERY_NODE) -> Array:
        """Return upper bounds on `rows @ x` over the domain. In a batch, `owner` gives each row's node."""
        size, terms = abs(rows), rows.shape[-1]
        middle, half = Domain(self.lower, self.upper).enclosure()
        slip = gamma(terms)
        half = half + slip * np.abs(middle)
        best = up(row_dots(rows, owned(middle, owner)) + inflate(row_dots(size, owned(half, owner)), terms))
        if self.center is not None:
            length = np.sqrt(inflate((size**2).sum(axis=-1), terms + 4))
            spread = inflate(self.radius * length + slip * (size @ np.abs(self.center)), terms)
            if self.norm == "1":
                level, rooms = self.l1_level(rows, owner)
                beyond = (add_up(size, -level[..., None]).clip(0) * rooms).sum(axis=-1)
                spread = inflate(self.radius * level + beyond + slip * (size @ np.abs(self.center)), terms + 2)
            best = np.minimum(best, up(rows @ self.center + spread))
        return best

    def l1_level(self, rows: Array, owner: Any = EVERY_NODE) -> tuple[Array, Array]:
        """Return the best multiplier of the l1 ball for each row, and how far the box lets each input move its way.

        For any level m >= 0, a row a gains at most m radius + the sum of max(|a| - m, 0) room over the centre. The
        best is the coefficient at which the radius is used up, if the largest coefficients move first.
        """
        centre = np.asarray(self.center)
        above, below = (owned(add_up(*ends), owner) for ends in ((self.upper, -centre), (centre, -self.lower)))
        rooms, order = np.where(rows > 0, above, below).clip(0), np.argsort(-np.abs(rows), axis=-1)
        is_used_up = np.take_along_axis(rooms, order, -1).cumsum(axis=-1) >= self.radius
        return np.where(is_used_up, np.take_along_axis(np.abs(rows), order, -1), 0).max(axis=-1, initial=0), rooms
