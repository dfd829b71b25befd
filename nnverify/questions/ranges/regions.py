"""One region or many, as a user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.output_ranges import StatedRegions
from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.graph import Network
from nnverify.network.regions import Region, same_order
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.questions.properties.deciding import region_of_run
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.table_ranges import is_table
from nnverify.readers.data.feature_names import model_columns
from nnverify.readers.data.regions import fitted_region, replace_region, with_columns


@dataclass(frozen=True)
class Regions:
    """Input regions, rounded outward for proofs and inward for the inputs that are shown.

    `names` are those of the inputs. For a model with `discrete` features, each region shrinks to the hull of the
    rows that have whole integers and one-hot categories.
    """

    outer: StatedRegions
    inner: StatedRegions
    is_single: bool = False
    names: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    discrete: Discrete = field(default_factory=Discrete)

    @classmethod
    def of(cls, given: Any, network: Network) -> "Regions":
        """Read a region, a list of them, a box whose bounds have a row for each region, or a `Run`'s features."""
        if isinstance(given, Mapping) or is_table(given):
            run = Run(network, given)
            box = region_of_run(run, {cell: cell.hull for cell in run.cells.values()})
            named = replace(network, features=tuple(cell.feature for cell in run.cells.values()))
            return replace(cls.of(replace(box, shape=network.input_shape), named), notices=tuple(run.placement()))
        discrete = Discrete.of(network)
        if isinstance(given, list | tuple) and given:
            listed = _with_same_columns(
                [fitted_region(region, network, f"region {k}") for k, region in enumerate(given)]
            )
        else:
            listed = [fitted_region(given, network, takes_rows=True)]
        if len({(region.outer.center is None, region.outer.norm) for region in listed}) > 1:
            raise InputError("give either boxes or balls of one norm in one call, not both")
        if has_rows := listed[0].size != network.input_size:
            rows = (-1, network.input_size)
            sides = listed[0].outer, listed[0].inner
            wide, narrow = (Domain(box.lower.reshape(rows), box.upper.reshape(rows)) for box in sides)
            hull = discrete.hull(Region(wide, narrow))
            outer, inner = (StatedRegions(box.lower, box.upper) for box in (hull.outer, hull.inner))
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
        is_free = np.isnan(rows)
        outer, inner = (
            StatedRegions(np.where(is_free, boxes.lower[owners], rows), np.where(is_free, boxes.upper[owners], rows))
            for boxes in (self.outer, self.inner)
        )
        return replace(self, outer=outer, inner=inner), owners


def _with_same_columns(regions: list[Region]) -> list[Region]:
    """Put the columns of all regions in the order of the first one that names them.

    A model without names takes them in that order.
    """
    first = next((region for region in regions if region.names), regions[0])
    return [
        replace_region(with_columns(region, same_order(region.names, first.names, "the regions")), notices=())
        if region.names != first.names and set(region.names) == set(first.names)
        else region
        for region in regions
    ]


def stacked(domains: list[Domain]) -> StatedRegions:
    """Stack boxes, or balls, into arrays with a row for each."""
    lower, upper = np.array([domain.lower for domain in domains]), np.array([domain.upper for domain in domains])
    if domains[0].center is None:
        return StatedRegions(lower, upper)
    centres, radii = np.array([domain.center for domain in domains]), np.array([domain.radius for domain in domains])
    return StatedRegions(lower, upper, centres, radii, domains[0].norm)
