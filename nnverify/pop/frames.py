"""Other coordinates for a problem. A solver is accurate only where the variables are of about size 1."""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.arithmetic.rounding import add_up
from nnverify.arrays import Array, Vector
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, Problem

_LARGEST = 1e60


@dataclass(frozen=True)
class Frame:
    """The change of coordinates x = centre + scale * y."""

    centre: Vector
    scale: Vector

    def __post_init__(self) -> None:
        is_usual = np.all((self.scale > 0) & np.isfinite(self.scale)) and np.isfinite(self.centre).all()
        if not is_usual or self.centre.shape != self.scale.shape:
            raise ValueError("a frame needs a finite centre and a positive scale for each variable")

    @classmethod
    def scaling(cls, scale: Array) -> "Frame":
        return cls(np.zeros(len(scale)), scale)

    def outside(self, point: Array) -> Array:
        return self.centre + self.scale * point

    def around(self, inner: "Frame") -> "Frame":
        """Return both changes in one, up to rounding."""
        return Frame(self.outside(inner.centre), self.scale * inner.scale)

    def table(self) -> Polynomials:
        """Return the constant 1 and each x, as polynomials in y."""
        atoms = Polynomials.monomials(np.arange(len(self.scale) + 1))
        return atoms * np.r_[1.0, self.scale] + np.r_[0.0, self.centre]

    def inverse(self) -> "Frame":
        """Return the change from x to y, up to rounding."""
        return Frame(-self.centre / self.scale, 1 / self.scale)

    def applied(self, problem: Problem) -> Problem:
        """Return the same problem in y."""
        is_moved = (self.centre != 0) | (self.scale != 1)
        if len(self.scale) != problem.size or np.any(is_moved & (problem.kinds != CONTINUOUS)):
            raise ValueError("a frame has an entry for each variable, and leaves the discrete ones alone")
        with np.errstate(all="ignore"):
            below = np.nextafter(add_up(-problem.lower, self.centre) / self.scale, np.inf)
            above = np.nextafter(add_up(problem.upper, -self.centre) / self.scale, np.inf)
        lower = np.where(is_moved, np.where(np.abs(below) < _LARGEST, -below, -np.inf), problem.lower)
        upper = np.where(is_moved, np.where(np.abs(above) < _LARGEST, above, np.inf), problem.upper)
        return replace(problem.expanded().substituted(self.table()), lower=lower, upper=upper)
