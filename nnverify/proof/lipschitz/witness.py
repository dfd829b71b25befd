"""A lower bound on a Lipschitz constant: the slope at one input."""

import numpy as np

from nnverify.arithmetic.rounding import TINY, Interval, add_down, add_up, gamma, magnitude
from nnverify.arithmetic.switch import has_exact_twin
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers
from nnverify.network.weights.convolution import Convolution

Gate = Array | Interval  # a mask of the ReLUs that pass a change on, or the slopes of smooth neurons


@has_exact_twin
def slope_at(layers: Layers, point: Array, direction: Interval, euclidean: bool) -> float:
    """A lower bound on the dual norm of the gradient of `direction @ output` at `point`.

    It is 0 unless the point provably lies off the kink of every ReLU.
    """
    gates = _gates_at(layers, point)
    if gates is None:
        return 0.0
    pulled = {len(layers): direction}
    for k in reversed(range(len(layers))):
        if k + 1 in pulled:
            row = pulled[k + 1] if k == len(gates) else _gated(pulled[k + 1], gates[k])
            for source, weight in layers[k].weights.items():
                own = _applied(weight, layers[k].sizes[source], row, "backward", weight.shape[0])
                pulled[source] = own + pulled[source] if source in pulled else own
    if 0 not in pulled:
        return 0.0
    least = np.maximum(np.abs(pulled[0].mid) - pulled[0].radius(), 0)
    least[least < TINY] = 0
    slope = float(np.linalg.norm(least, 2 if euclidean else 1)) * (1 - gamma(len(point) + 4))
    return slope if np.isfinite(slope) else 0.0


def _applied(weight: Interval, sizes: Interval, vector: Interval, way: str, terms: int) -> Interval:
    """The weight's `forward` or `backward` image of the vector. A convolution needs no matrix for it."""
    rad = getattr(sizes, way)(gamma(terms) * vector.largest() + magnitude(vector.radius()))
    if (radii := weight.radii()) is not None:
        rad += getattr(radii.sizes(), way)(vector.largest())
    return Interval(getattr(weight, way)(vector.mid), rad * (1 + gamma(terms + 4)))


def _gated(values: Interval, gate: Gate) -> Interval:
    return values * gate if isinstance(gate, Interval) else values.rearranged(lambda part: np.where(gate, part, 0.0))


def _gates_at(layers: Layers, point: Array) -> list[Gate] | None:
    """None if a ReLU that depends on the input may be at its kink."""
    values = [Interval(point)]
    moving = [np.ones(len(point))]
    gates: list[Gate] = []
    for layer in layers[:-1]:
        value = layer.bias
        varies = np.zeros(layer.size, bool)
        for source, weight in layer.weights.items():
            terms = weight.geometry.table.shape[1] if isinstance(weight, Convolution) else weight.shape[1]
            value = value + _applied(weight, layer.sizes[source], values[source], "forward", terms)
            varies |= layer.sizes[source].forward(moving[source]) > 0
        radius = value.radius()
        if layer.is_linear:
            gates.append(varies)
            values.append(value)
        elif layer.is_smooth:
            ends = add_down(value.mid, -radius), add_up(value.mid, radius)
            gates.append(Interval(*Domain(*layer.activation.slopes(*ends)).enclosure()))
            values.append(Interval(*Domain(*layer.activation.values(*ends)).enclosure()))
        elif np.any(varies & ~(np.abs(value.mid) > radius)):
            return None
        else:
            gates.append(varies := varies & (value.mid > 0))
            values.append(Interval(np.maximum(value.mid, 0), np.where(-value.mid > radius, 0, radius)))
        moving.append(varies.astype(float))
    return gates
