"""One region or many, as a user gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.certificates.claims.output_ranges import StatedRegions
from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.graph import Network
from nnverify.network.regions import Region


@dataclass(frozen=True)
class Regions:
    """Rounded outward for proofs, and inward for the inputs that are shown."""

    outer: StatedRegions
    inner: StatedRegions
    is_single: bool = False

    @classmethod
    def of(cls, given: Any, network: Network) -> "Regions":
        """From a region, a list of them, or a box whose ends have a row for each."""
        if isinstance(given, Region) and given.size != network.input_size and len(given.shape) > 1:
            network.require_shape(given.shape[1:], "a row of the box")
            if given.outer.center is not None:
                raise InputError("a Ball has one centre; give a list of balls for several")
            rows = (len(given.outer.lower) // network.input_size, -1)
            outer, inner = (
                StatedRegions(own.lower.reshape(rows), own.upper.reshape(rows)) for own in (given.outer, given.inner)
            )
            return cls(outer, inner)
        listed = list(given) if isinstance(given, list | tuple) else [given]
        if not listed or not all(isinstance(region, Region) for region in listed):
            raise InputError("a region is an nnverify.Box or Ball, or a list of them")
        for number, region in enumerate(listed):
            name = "the region" if region is given else f"region {number}"
            if region.size != network.input_size:
                raise InputError(f"{name} has {region.size} inputs, but {network.name} takes {network.input_size}")
            network.require_shape(region.shape, name)
        if len({region.outer.center is None for region in listed}) > 1:
            raise InputError("give either boxes or balls in one call, not both")
        outer, inner = stacked([own.outer for own in listed]), stacked([own.inner for own in listed])
        return cls(outer, inner, isinstance(given, Region))

    def __len__(self) -> int:
        return len(self.outer)

    def __getitem__(self, k: int) -> Region:
        return Region(self.outer[k].domain, self.inner[k].domain)


def stacked(domains: list[Domain]) -> StatedRegions:
    lower, upper = np.array([own.lower for own in domains]), np.array([own.upper for own in domains])
    if domains[0].center is None:
        return StatedRegions(lower, upper)
    return StatedRegions(
        lower, upper, np.array([own.center for own in domains]), np.array([own.radius for own in domains])
    )
