"""The unstable neurons of one layer in the sweeps: their rows and their multipliers.

Rows have the shape (item, rank, neuron), and everything else (item, neuron). With the multipliers held fixed, a
neuron is linear in both directions. With g the gradient at h, y that at z, and e the unit vector of the mean:

    h = slope z + (g + on_gap e) / (2 gate),        y = slope g + 2 bend z + on_input e.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.solvers.sweeps.closed_form import Products, best_cuts, best_gate
from nnverify.solvers.sweeps.input_rows import inner
from nnverify.solvers.sweeps.items import Items

# Each row counts as having a little spread of its own, its blur. That keeps the multipliers finite and steady.
_GRADIENT_BLUR = 0.022
_SHARED_BLUR = 0.1  # of the layer's mean square, for a neuron with almost no gradient
_LEAST_STAKE = 3e-3  # of the objective's size: the least gradient times a mean width, for a whole layer
_LEAST_ROOM = 1e-3  # of the squared width, for a neuron at the edge of its range
_LEAST_SIDE = 1e-4  # a range is widened until each side of zero has this share of it
_MEAN_RATE = 1.0  # a step of the mean's multiplier, in typical gradients per width by which the mean is outside
_SPLIT_GATE = 1e4  # a split neuron's h is its slope times z, so a large multiplier on the difference costs nothing
_SMALL = {"float32": 1e-14, "float64": 1e-100}  # its square is still a normal number


@dataclass(frozen=True)
class Terms:
    """The Lagrangian of a neuron: -gate (h - slope z)^2 + bend z^2 + on_gap (h - slope z) + on_input z + constant."""

    slope: Array
    gate: Array
    bend: Array
    on_gap: Array
    on_input: Array
    constant: Array


class Neurons(Items, ABC):
    """`offset` is z where the inputs are at their middle and all unstable outputs are zero. `goal` is the objective's
    coefficient on h. The range of z runs from -`depth` to `upper`.
    """

    PER_ITEM = ("offset", "goal", "upper", "depth", "is_split", "z", "zz", "h", "g", "gg", "multipliers", "averages")

    def __init__(self, offset: Array, goal: Array, gradient: Array, rank: int) -> None:
        self.offset = np.tile(offset, (len(goal), 1))
        self.goal = goal
        self.least_square = self.small = _SMALL[goal.dtype.name]
        self.z = self.h = self.g = np.zeros((len(goal), rank, len(offset)), goal.dtype)
        self.upper = self.depth = self.zz = np.zeros_like(goal)
        self.multipliers = np.zeros((len(goal), 4, len(offset)), goal.dtype)  # their meaning is the subclass's
        self.averages = self.multipliers.copy()
        first = self.z.copy()
        first[:, 0] = gradient - goal
        self.take_gradient(first)

    def set_range(self, lower: Array, upper: Array) -> None:
        self.is_split = np.broadcast_to((lower >= 0) | (upper <= 0), self.goal.shape)
        width = upper - lower
        self.least_square = (_LEAST_STAKE / (float(width.mean()) + self.small)) ** 2
        least = _LEAST_SIDE * np.maximum(width, _LEAST_SIDE * width.mean()) + self.small**2
        self.upper, self.depth = (
            np.broadcast_to(np.maximum(side, least), self.goal.shape).astype(self.goal.dtype)
            for side in (upper, -lower)
        )

    def take_input(self, z: Array, blur: float) -> None:
        z[:, 0] += self.offset
        spread = inner(z[:, 1:], z[:, 1:])
        room = (self.upper - z[:, 0]) * (self.depth + z[:, 0]) - spread
        self.z = z
        self.zz = spread + blur**2 * np.maximum(room, _LEAST_ROOM * np.square(self.upper + self.depth))

    def take_gradient(self, g: Array, memory: float = 0.0) -> None:
        """A share of the last gradient is kept, since layers that answer each other in full can swing for ever."""
        g[:, 0] += self.goal
        if memory:
            g += memory * (self.g - g)
        spread = inner(g[:, 1:], g[:, 1:])
        squares = spread + g[:, 0] * g[:, 0]
        shared = _SHARED_BLUR * squares.mean(axis=1, keepdims=True) + self.least_square
        self.g = g
        self.gg = spread + _GRADIENT_BLUR**2 * (squares + shared)

    def _products(self) -> Products:
        return Products(self.z[:, 0], self.g[:, 0], self.zz, inner(self.g[:, 1:], self.z[:, 1:]), self.gg)

    @abstractmethod
    def respond(self, rate: float) -> None:
        """Give the gate its best multiplier, after the others have gone this share of the way to theirs."""

    @abstractmethod
    def terms(self, multipliers: Array) -> Terms: ...

    def output(self) -> Array:
        terms = self.terms(self.multipliers)
        give = 0.5 / terms.gate
        self.h = self.z * terms.slope[:, None]
        self.h += self.g * give[:, None]
        self.h[:, 0] += terms.on_gap * give
        return self.h

    def pull(self) -> Array:
        terms = self.terms(self.multipliers)
        y = self.g * terms.slope[:, None]
        y += self.z * (2 * terms.bend)[:, None]
        y[:, 0] += terms.on_input
        return y

    def lagrangian(self) -> Array:
        """Per item, this layer's part of the objective and of the constraints."""
        terms = self.terms(self.multipliers.astype(float))
        gap = self.h - self.z * terms.slope[:, None]
        total = terms.bend * inner(self.z, self.z) - terms.gate * inner(gap, gap) + terms.constant
        total += terms.on_gap * gap[:, 0] + terms.on_input * self.z[:, 0] + self.goal * self.h[:, 0]
        return total.sum(axis=1)

    def doubts(self) -> Array:
        """What a split is likely to gain: the size of the gradient, times how far the mean is from both phases."""
        above_zero = np.maximum(self.h[:, 0], 0)
        above_input = np.maximum(self.h[:, 0] - self.z[:, 0], 0)
        distance = above_zero * above_input / (above_zero + above_input + self.small)
        return np.sqrt(np.square(self.g[:, 0]) + self.gg) * distance


class CutNeurons(Neurons):
    """The multipliers are those of the gate, the upper cut and the lower cut, and a signed one for the mean of z.

    That the mean lies in the range follows from the cuts, but only as a wall. Its own multiplier keeps z away from
    the wall. A neuron that a search has split is linear, and has only that multiplier.
    """

    def respond(self, rate: float) -> None:
        gate, upper_cut, lower_cut, on_mean = self.multipliers.swapaxes(0, 1)
        products = self._products()
        if rate:
            best_upper, best_lower = best_cuts(products, self.upper, self.depth)
            upper_cut += rate * (np.where(self.is_split, 0, best_upper) - upper_cut)
            lower_cut += rate * (np.where(self.is_split, 0, best_lower) - lower_cut)
            typical = np.sqrt((self.gg + np.square(products.g_mean)).mean(axis=1, keepdims=True))
            step = _MEAN_RATE * typical / (self.upper + self.depth)
            upward = np.maximum(on_mean - step * (products.z_mean + self.depth), 0)
            on_mean[:] = upward + np.minimum(on_mean + step * (self.upper - products.z_mean), 0)
        gate[:] = best_gate(products, lower_cut - upper_cut, upper_cut * self.upper + lower_cut * self.depth)

    def terms(self, multipliers: Array) -> Terms:
        gate, upper_cut, lower_cut, on_mean = multipliers.swapaxes(0, 1)
        slope = 0.5 + (lower_cut - upper_cut) / (2 * gate)
        lowered = lower_cut * self.depth
        on_gap = upper_cut * self.upper + lowered
        bend = gate * slope * slope - lower_cut
        on_input = slope * on_gap - lowered
        if self.is_split.any():
            slope = np.where(self.is_split, self.upper > self.depth, slope)
            gate = np.where(self.is_split, _SPLIT_GATE * gate, gate)
            bend, on_gap, on_input = (np.where(self.is_split, 0, term) for term in (bend, on_gap, on_input))
        constant = np.maximum(on_mean * self.depth, -on_mean * self.upper)
        return Terms(slope, gate, bend, on_gap=on_gap, on_input=on_input + on_mean, constant=constant)

    def stakes(self) -> Array:
        """(item, end, neuron): what the bound would gain, to first order, if the lower or the upper end were zero."""
        _, upper_cut, lower_cut, on_mean = self.averages.swapaxes(0, 1)
        h, z = self.h[:, 0], self.z[:, 0]
        lower = self.depth * (lower_cut * (h - z) + np.maximum(on_mean, 0))
        return np.stack([lower, self.upper * (upper_cut * h + np.maximum(-on_mean, 0))], axis=1)


class PlainNeurons(Neurons):
    """Without range cuts: h >= 0, h >= z and the triangle hold in the mean. They clip the mean of s = 2 h - z.

    The multipliers are the gate's, the coefficients of h and z in the one linear constraint that binds, and a
    subgradient of |mean of z|, which takes projected steps.
    """

    def respond(self, rate: float) -> None:
        gate, on_h, on_z, side = self.multipliers.swapaxes(0, 1)
        z = self.z[:, 0]
        g = self.g[:, 0]
        width = self.upper + self.depth
        if rate:
            np.clip(side + z / width, -1, 1, out=side)
        ahead = np.clip(side + z / width, -1, 1)
        chord = self.upper / width
        squared_radius = z * z + self.zz
        free = g * np.sqrt(squared_radius / (g * g + self.gg))
        mean = np.maximum(np.minimum(free, 2 * chord * (z + self.depth) - z), ahead * z)
        gate[:] = np.sqrt(self.gg / np.maximum(squared_radius - mean * mean, _GRADIENT_BLUR**2 * self.zz / 4))
        on_h[:] = gate * mean - g
        on_z[:] = -on_h * np.where(on_h < 0, chord, (1 + ahead) / 2)

    def terms(self, multipliers: Array) -> Terms:
        gate, on_h, on_z, _ = multipliers.swapaxes(0, 1)
        least = np.minimum(np.minimum(-on_z * self.depth, (on_z + on_h) * self.upper), 0)
        return Terms(np.full_like(gate, 0.5), gate, gate / 4, on_gap=on_h, on_input=on_h / 2 + on_z, constant=-least)
