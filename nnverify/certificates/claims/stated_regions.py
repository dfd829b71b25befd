"""A region as a certificate holds and prints it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, Vector
from nnverify.decimals import rounded_down, rounded_up
from nnverify.names import short_hash
from nnverify.network.domain import BallNorm, Domain

_MOST_LISTED = 12  # a region of more inputs is described by its hash


@dataclass(frozen=True)
class StatedRegion:
    """A box, or with a `center` the part of it that lies within a ball in the `norm`."""

    lower: Vector
    upper: Vector
    center: Vector | None
    radius: float
    norm: BallNorm = "2"

    def __post_init__(self) -> None:
        middle = self.lower if self.center is None else self.center
        if not self.lower.shape == self.upper.shape == middle.shape:
            raise ValueError("its region's arrays differ in length")
        is_ordered = np.all(self.lower <= middle) and np.all(middle <= self.upper) and 0 <= self.radius < np.inf
        if not (is_ordered and np.isfinite([self.lower, self.upper]).all()):
            raise ValueError("its region is empty or not finite")

    @classmethod
    def of(cls, domain: Domain) -> "StatedRegion":
        return cls(domain.lower, domain.upper, domain.center, domain.radius, domain.norm)

    @property
    def domain(self) -> Domain:
        center = None if self.center is None else self.center.astype(float)
        return Domain(self.lower.astype(float), self.upper.astype(float), center, self.radius, self.norm)

    def __str__(self) -> str:
        domain = self.domain
        if len(domain.lower) <= _MOST_LISTED:
            sides = (_side(low, high) for low, high in zip(domain.lower.tolist(), domain.upper.tolist()))
            box = "the box " + " x ".join(sides)
            centre = "" if domain.center is None else str(domain.center.tolist())
        else:
            widths = domain.upper - domain.lower
            box = (
                f"the stored box ({_fingerprint(np.array([domain.lower, domain.upper]))}; its widths run from "
                f"{rounded_down(widths.min())} to {rounded_down(widths.max())})"
            )
            centre = "" if domain.center is None else f"the stored centre ({_fingerprint(domain.center)})"
        return (
            box
            if domain.center is None
            else f"{box}, within l-{self.norm} radius {rounded_down(self.radius)} of {centre}"
        )


def _side(low: float, high: float) -> str:
    """Format an interval, rounded inward so that the printed claim stays true."""
    inside = rounded_up(low), rounded_down(high)
    return f"[{inside[0]}, {inside[1]}]" if float(inside[0]) < float(inside[1]) else f"[{low!r}, {high!r}]"


def _fingerprint(values: Array) -> str:
    return f"SHA-256 {short_hash(hashlib.sha256(values.astype('<f8').tobytes()).hexdigest())}"
