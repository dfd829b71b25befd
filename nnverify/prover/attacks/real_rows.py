"""Keep searches to the rows that a table can hold: one category of each one-hot feature, and whole numbers.

A proof on the hull of those rows holds for them too. But an input that is shown as a counterexample, or that attains
a value, must be one of them.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.regions import Region

_SWITCH = math.sqrt(2)  # the Euclidean distance between two categories
_JUST_INSIDE = 1 - 1e-6
_LEAP = 10  # so a step of more than a tenth of the region's radius changes a discrete feature


@dataclass(frozen=True)
class Discrete:
    """The columns of each one-hot feature and of each integer feature, by its name. Boxes may have a row for each."""

    groups: dict[str, slice] = field(default_factory=dict)
    integers: dict[str, slice] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network) -> "Discrete":
        found, start = cls(), 0
        for feature in network.features:
            columns = slice(start, start := start + len(feature.columns))
            if feature.categories or feature.is_integer:
                (found.groups if feature.categories else found.integers)[feature.name] = columns
        return found

    def __bool__(self) -> bool:
        return bool(self.groups or self.integers)

    def mask(self, size: int) -> Array:
        is_discrete = np.zeros(size, bool)
        for columns in (*self.groups.values(), *self.integers.values()):
            is_discrete[columns] = True
        return is_discrete

    def narrowed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the smallest box around the real rows of this one, or raise `InputError` if it has none."""
        lower, upper = np.array(lower, float), np.array(upper, float)
        for name, columns in self.integers.items():
            lower[..., columns], upper[..., columns] = np.ceil(lower[..., columns]), np.floor(upper[..., columns])
            if np.any(lower[..., columns] > upper[..., columns]):
                raise InputError(f"{name} must be a whole number")
        for name, columns in self.groups.items():
            low, high = lower[..., columns], upper[..., columns]
            must_be_on = (low > 0) | (high < 0)
            is_allowed = (low <= 1) & (high >= 1) & (must_be_on.sum(axis=-1, keepdims=True) == must_be_on)
            count = is_allowed.sum(axis=-1, keepdims=True)
            # Columns that are fixed at zero stand for a category that the encoder has never seen.
            if np.any((count == 0) & ((low != 0) | (high != 0))):
                raise InputError(f"one of the columns of {name} must be 1, and the others 0")
            lower[..., columns], upper[..., columns] = is_allowed & (count == 1), is_allowed
        return lower, upper

    def nearest(self, points: Array, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> Array:
        """Return the nearest real rows within a box that has been `narrowed`."""
        rows, upper = np.array(points, float), np.broadcast_to(upper, points.shape)
        for columns in self.integers.values():
            rows[..., columns] = np.round(rows[..., columns])
        for columns in self.groups.values():
            best = np.where(upper[..., columns] > 0, rows[..., columns], -np.inf).argmax(axis=-1)
            rows[..., columns] = np.arange(columns.stop - columns.start) == best[..., None]
        return np.clip(rows, lower, upper)

    def searched(self, region: Region) -> Region:
        """Return the region with only real rows to search. Its outer box, which proofs are about, stays."""
        if not self:
            return region
        outer, is_discrete = region.outer, self.mask(region.outer.lower.shape[-1])
        try:
            lower, upper = self.narrowed(outer.lower, outer.upper)
            if outer.center is not None:
                self.narrowed(outer.center, outer.center)
        except InputError as error:
            what = "the region holds no real row" if outer.center is None else "the ball's centre is no real row"
            raise InputError(f"{what}: {error}") from None
        for columns in self.groups.values() if outer.center is not None and outer.radius < _SWITCH else ():
            lower[..., columns] = upper[..., columns] = np.asarray(outer.center)[columns]
        lower, upper = np.where(is_discrete, (lower, upper), (region.inner.lower, region.inner.upper))
        return RealRows(outer, replace(region.inner, lower=lower, upper=upper), discrete=self)

    def hull(self, region: Region) -> Region:
        """Return the `searched` region, with its outer box cut down to the real rows as well."""
        if not self:
            return region
        outer, inner = region.outer, self.searched(region).inner
        lower, upper = np.where(
            self.mask(outer.lower.shape[-1]), (inner.lower, inner.upper), (outer.lower, outer.upper)
        )
        return Region(replace(outer, lower=lower, upper=upper), inner)

    def combination_count(self, upper: Array) -> float:
        """Return how many combinations of categories some narrowed boxes have, all together."""
        counts = [np.maximum(upper[..., columns].sum(axis=-1), 1) for columns in self.groups.values()]
        return float(np.prod([np.ones(upper.shape[:-1]), *counts], axis=0).sum())

    def combinations(self, upper: Array) -> Iterator[Array]:
        """Yield, for each combination that a narrowed box has, its values in the one-hot columns and NaN elsewhere."""
        choices = [columns.start + np.flatnonzero(upper[columns]) for columns in self.groups.values()]
        for chosen in itertools.product(*filter(len, choices)):
            row = np.where(Discrete(self.groups).mask(len(upper)), 0.0, np.nan)
            row[list(chosen)] = 1
            yield row


@dataclass(frozen=True, eq=False, repr=False)
class RealRows(Region):
    """A region whose projection gives real rows."""

    discrete: Discrete = field(default_factory=Discrete)

    def project(self, points: Array) -> Array:
        inner = self.inner
        rows = self.discrete.nearest(points, inner.lower, inner.upper)
        if inner.center is None:
            return rows
        # Each discrete feature takes what it needs of the radius, if enough is left. The others share the rest.
        power = int(inner.norm)
        jumps, room = np.zeros(rows.shape), np.full((*rows.shape[:-1], 1), (inner.radius * _JUST_INSIDE) ** power)
        for columns in (*self.discrete.groups.values(), *self.discrete.integers.values()):
            jump = rows[..., columns] - inner.center[columns]
            cost = (np.abs(jump) ** power).sum(axis=-1, keepdims=True)
            jumps[..., columns], room = jump * (cost <= room), room - cost * (cost <= room)
        steps = np.where(self.discrete.mask(self.size), 0, rows - inner.center)
        steps *= np.minimum(1, room ** (1 / power) / (np.linalg.norm(steps, power, axis=-1, keepdims=True) + NEAR_ZERO))
        return np.clip(inner.center + jumps + steps, inner.lower, inner.upper)

    def leaping(self, steps: Array, gradient: Array) -> Array:
        """Return steps of ascent that head for the best categories. Rounding would undo a small step."""
        steps, upper = np.array(steps, float), np.broadcast_to(self.inner.upper, steps.shape)
        for columns in self.discrete.groups.values():
            best = np.where(upper[..., columns] > 0, gradient[..., columns], -np.inf).argmax(axis=-1)
            steps[..., columns] = _LEAP * (np.arange(columns.stop - columns.start) == best[..., None])
        for columns in self.discrete.integers.values() if self.inner.center is None else ():
            steps[..., columns] = np.sign(steps[..., columns]) * np.maximum(np.abs(steps[..., columns]), _LEAP / 2)
        return steps
