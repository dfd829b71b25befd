"""Constants of a map f from a space into itself, from the Lipschitz constant c of the shifted map M f(x) - a x.

By the triangle inequality, f stretches every distance by at least (a - c) / |M|. And in l2, f is firmly non-expansive
if and only if 2 f(x) - x has a constant of at most 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.arithmetic.rounding import TINY, Interval, add_down, add_up, down, gamma, up
from nnverify.arrays import Array, Table, Vector
from nnverify.network.graph import Network
from nnverify.network.norms import Norm, lengths, lengths_up
from nnverify.proof.lipschitz.enclosures import operator_norms
from nnverify.proof.precise_ibp import precise_outputs
from nnverify.readers.models import symbolic


@dataclass(frozen=True)
class Shift:
    """M is `factor` times the `matrix`, or times the identity without one, and a is `on_input`."""

    factor: float
    on_input: float
    matrix: Table | None = None

    def __post_init__(self) -> None:
        sizes = [self.factor, self.on_input, 0 if self.matrix is None else np.abs(self.matrix).max()]
        if not (self.factor and np.all(np.abs(sizes) < symbolic.MAX_WEIGHT)):
            raise ValueError("its shift is zero or not finite")

    def __str__(self) -> str:
        if self.is_reflection:
            return "2 f(x) - x"
        mixed = "f(x)" if self.matrix is None else "M f(x)"
        return f"{self.factor!r} {mixed} - {self.on_input!r} x" + ("" if self.matrix is None else ", for a stored M")

    @property
    def is_reflection(self) -> bool:
        """Whether the map is 2 f(x) - x."""
        return self.matrix is None and (self.factor, self.on_input) == (2, 1)

    def applied(self, network: Network) -> Network:
        shape, last = (network.input_size,), network.layers[-1]
        is_square = last.size == network.input_size and (self.matrix is None or self.matrix.shape == shape * 2)
        if not is_square:
            raise ValueError("its shift needs as many outputs as inputs")
        outputs = symbolic.Tensor(shape, last)
        outputs = outputs if self.matrix is None else outputs.mapped(Interval(self.matrix), shape)
        inputs = symbolic.multiply(symbolic.source_tensor(0, shape), self.on_input)
        shifted = symbolic.subtract(symbolic.multiply(outputs, self.factor), inputs).affine
        return replace(network, layers=(*network.layers[:-1], shifted), _literal=None)

    def least_stretch(self, constant: float, norm: Norm) -> float:
        """Return a lower bound on |f(x) - f(y)| / |x - y|, given the shifted map's constant. It may be negative."""
        size = 1.0 if self.matrix is None else operator_norms(Interval(self.matrix), norm, norm)
        return float(down(add_down(self.on_input, -constant) / up(abs(self.factor) * size)))


REFLECTION = Shift(2.0, 1.0)


@dataclass(frozen=True)
class LowerConstant:
    """The map stretches every distance by at least `lower`, and that between two stored inputs by at most `upper`."""

    lower: float
    upper: float
    first: Vector
    second: Vector


def stretch_between(network: Network, first: Array, second: Array, norm: Norm) -> float:
    """Return an upper bound on |f(first) - f(second)| / |first - second|."""
    (low, high), (other_low, other_high) = (precise_outputs(network.layers, point) for point in (first, second))
    change = lengths_up(np.maximum(add_up(high, -other_low), add_up(other_high, -low)), norm)
    steps = np.maximum(add_down(first, -second), add_down(second, -first)).clip(0)
    distance = lengths(np.where(steps > TINY, steps, 0), norm) * (1 - gamma(len(steps) + 4))
    return float(up(change / distance)) if 0 < distance < np.inf else np.inf
