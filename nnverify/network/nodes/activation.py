"""The interface of a nonlinearity. Nothing outside this folder asks which kind it has.

A range is lower <= z <= upper. Coefficients have the shape (row, neuron): a, or `on_output`, is that of the
activation's value, and g, or `on_input`, is that of z.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.weights.patches import Patch

# Lines that alpha-CROWN chose: their slopes, their values at zero, and a function that gives the derivative of their
# values at some z with respect to their shares (the alphas).
ChosenLines = tuple[Array, Array, Callable[[Array], Array]]


class Activation(ABC):
    """A nonlinearity, with its interval bounds and relaxations.

    One that `is_piecewise_linear` has an `exact` value, and quadratic constraints for the semidefinite bounds.
    If it `has_phases`, a split makes it linear on both sides. Otherwise a split only halves its range.
    """

    name: ClassVar[str]
    is_linear: ClassVar[bool] = False
    is_piecewise_linear: ClassVar[bool] = False
    has_phases: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    is_never_negative: ClassVar[bool] = False
    is_pooling_input: ClassVar[bool] = False  # it is linear, but a maximum may need its ranges
    origin = ""  # the model's own name for it, if it can be the cause of a missing bound

    @abstractmethod
    def __call__(self, z: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array) -> Array: ...

    @property
    def jump(self) -> float:
        """An upper bound on its distance from a continuous function that is no steeper."""
        return 0.0

    def may_jump(self, lower: Array, upper: Array) -> bool:
        return False

    @cached_property
    def steepest(self) -> float:
        return float(np.abs(self.slopes(np.array(-np.inf), np.array(np.inf))).max())

    def exact(self, z: Any) -> Any:
        """Return the exact value at a fraction, or at an array of them."""
        raise ValueError(f"{self.name} has no rational values")

    @abstractmethod
    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bound the derivative on a range. At a kink, even at an end of the range, the slopes on both sides count."""

    def in_doubt(self, lower: Array, upper: Array) -> Array:
        """Mask the unstable neurons, which need not be linear on their ranges."""
        return np.full(lower.shape, not self.is_linear)

    def needs_range(self, lower: Array, upper: Array) -> Array:
        """Mask the neurons whose pre-activation bounds are worth a CROWN pass."""
        return self.in_doubt(lower, upper)

    def completed(self, patch: Patch) -> Patch:
        """Extend a patch by all neurons that its neurons depend on. Only such patches are relaxed."""
        return patch

    def is_on(self, lower: Array) -> Array:
        """Mask the neurons that pass z on as it is."""
        return np.full(lower.shape, self.is_linear)

    def may_pass(self, upper: Array) -> Array | None:
        """Mask the neurons that may give more than zero. None means that all may."""
        return None

    def split_at(self, wanted: Array) -> Array:
        """Return where a neuron is split, if a split at `wanted` is asked for."""
        return wanted

    @abstractmethod
    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        """Return upper bounds on the sum, over the last axis, of a activation(z) - g z."""

    @abstractmethod
    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        """Return the slope of the upper line where a > 0, and of the lower one where a < 0.

        A share in [0, 1], alpha-CROWN's alpha, picks one where there is a choice.
        """

    @abstractmethod
    def through_crown_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        """Take one backward step of CROWN, and return g and its `gap`. The rounding of g is left out."""

    def crown_lines(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return the slopes of CROWN's lines above and below one that `is_piecewise_linear`, and the first's lift."""
        raise NotImplementedError

    @abstractmethod
    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return the zonotope relaxation: a line's slope and offset, and how far the activation is from it at most."""

    @abstractmethod
    def near(self, z: Interval, varies: Array) -> tuple[Interval, Interval] | None:
        """Enclose its values and slopes at one point. Return None if a neuron that `varies` may be at a kink."""

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        """Return quadratics that are zero, and ones that are not negative, in polynomials z and h of some neurons.

        If it `is_quadratic`, h - activation(z) comes first among the zeros.
        """
        return [], []

    # The rest guides searches, and nothing that is proved rests on it.

    def usual_shares(self, lower: Array, upper: Array) -> Array:
        """Return the shares that select CROWN's default lines."""
        return np.ones(lower.shape)

    def alpha_crown_lines(self, lower: Array, upper: Array) -> Any:
        """Return the lines for alpha-CROWN to tune, or None if the compiled kernels tune them by themselves."""
        return None

    def slack(self, on_output: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return each chord's slope, the weight of the neuron's relaxation in a CROWN bound, and its width."""
        return np.ones(lower.shape), np.maximum(on_output, 0), np.zeros(lower.shape)

    def best_split(self, lower: Array, upper: Array) -> Array:
        """Return where to split each neuron in branch and bound, or NaN where no split would help."""
        return np.full(lower.shape, np.nan)

    def soft_slopes(self, z: Array, sharpness: Array) -> Array:
        """Return smoothed derivatives, which let a gradient see past a kink."""
        return self.derivative(z)

    def soft_bends(self, z: Array, soft_slopes: Array, sharpness: Array) -> Array:
        """Return about half the derivative of the `soft_slopes`."""
        return np.zeros(1, z.dtype)


@dataclass(frozen=True)
class Selection(ABC):
    """What a reader knows of a layer beyond its weights: that each value is one of some entries of a `source`.

    Unless it `only_picks`, a value is the difference of two such entries.
    """

    source: int

    @property
    def only_picks(self) -> bool:
        return True

    @abstractmethod
    def ends(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bound the values, from the bounds of the source."""

    @abstractmethod
    def places(self, values: Array) -> Array:
        """Return an entry of the source that each of these values may be."""

    @abstractmethod
    def steepest(self, of_entries: Array) -> Array:
        """Return, per value, the largest of these numbers among the entries that it may be."""

    @abstractmethod
    def norm(self, left: Array, right: Array) -> float:
        """Return an upper bound on the l2 norm of diag(left) J diag(right), for each derivative J."""
