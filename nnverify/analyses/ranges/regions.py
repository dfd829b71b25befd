"""One region or many, as a user gives them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.output_ranges import StatedRegions
from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.graph import Network
from nnverify.network.regions import Region, same_order
from nnverify.readers.data.names import model_columns
from nnverify.readers.data.regions import fitted_region, replace_region, with_columns
from nnverify.search.real_rows import Discrete


@dataclass(frozen=True)
class Regions:
    """Rounded outward for proofs, and inward for the inputs that are shown. `names` are those of the inputs.

    They are cut down to the real rows of a model with `discrete` features.
    """

    outer: StatedRegions
    inner: StatedRegions
    is_single: bool = False
    names: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    discrete: Discrete = field(default_factory=Discrete)

    @classmethod
    def of(cls, given: Any, network: Network) -> "Regions":
        """From a region, a list of them, or a box whose ends have a row for each."""
        discrete = Discrete.of(network)
        if isinstance(given, list | tuple) and given:
            listed = _with_same_columns([fitted_region(one, network, f"region {k}") for k, one in enumerate(given)])
        else:
            listed = [fitted_region(given, network, takes_rows=True)]
        if len({region.outer.center is None for region in listed}) > 1:
            raise InputError("give either boxes or balls in one call, not both")
        if has_rows := listed[0].size != network.input_size:
            rows = (-1, network.input_size)
            sides = listed[0].outer, listed[0].inner
            wide, narrow = (Domain(one.lower.reshape(rows), one.upper.reshape(rows)) for one in sides)
            hull = discrete.hull(Region(wide, narrow))
            outer, inner = (StatedRegions(one.lower, one.upper) for one in (hull.outer, hull.inner))
        else:
            hulls = list(map(discrete.hull, listed))
            outer, inner = stacked([hull.outer for hull in hulls]), stacked([hull.inner for hull in hulls])
        names = model_columns(network) or (listed[0].names if len(listed[0].names) == network.input_size else ())
        notices = dict.fromkeys(notice for region in listed for notice in region.notices)
        return cls(outer, inner, isinstance(given, Region) and not has_rows, names, tuple(notices), discrete)

    def __len__(self) -> int:
        return len(self.outer)

    def __getitem__(self, k: int) -> Region:
        return self.discrete.searched(Region(self.outer[k].domain, self.inner[k].domain))

    def by_categories(self, most: int) -> tuple["Regions", Array]:
        """Return a box for each combination of categories, if that makes at most so many, and the region of each."""
        if self.outer.centers is not None or not len(self) < self.discrete.combination_count(self.outer.upper) <= most:
            return self, np.arange(len(self))
        found = [(k, row) for k, upper in enumerate(self.outer.upper) for row in self.discrete.combinations(upper)]
        owners, rows = map(np.array, zip(*found))
        outer, inner = (
            StatedRegions(*(np.where(np.isnan(rows), end[owners], rows) for end in (one.lower, one.upper)))
            for one in (self.outer, self.inner)
        )
        return replace(self, outer=outer, inner=inner), owners


def _with_same_columns(regions: list[Region]) -> list[Region]:
    """A model without names takes the columns of the first region that has any in their order. So do the others."""
    first = next((region for region in regions if region.names), regions[0])
    return [
        replace_region(with_columns(region, same_order(region.names, first.names, "the regions")), notices=())
        if region.names != first.names and set(region.names) == set(first.names)
        else region
        for region in regions
    ]


def stacked(domains: list[Domain]) -> StatedRegions:
    lower, upper = np.array([own.lower for own in domains]), np.array([own.upper for own in domains])
    if domains[0].center is None:
        return StatedRegions(lower, upper)
    return StatedRegions(
        lower, upper, np.array([own.center for own in domains]), np.array([own.radius for own in domains])
    )
