"""The slope at the witness of a Lipschitz claim."""

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.network.norms import DUAL, Norms, lengths_up
from nnverify.proof.lipschitz.witness import gradient_of, slope_at
from nnverify.readers.models.wrapping import substituted
from nnverify.spec.chain_rule import direction_on_scores
from nnverify.spec.targets import Target, Witness, target_rows


def proved_slope(
    network: Network,
    target: Target | None,
    witness: Witness,
    norms: Norms,
    after_final: bool,
    arithmetic: Arithmetic = FLOATS,
) -> float:
    """Return a lower bound on the slope of a target, or else of the whole vector, at a witness."""
    point = witness.point.astype(float)
    count = len(network.final.outputs) if network.final and after_final else network.output_size
    if target is not None:
        direction = target_rows([target], count).toarray()[0]
    else:
        direction = np.asarray(witness.direction, float).reshape(count)
    on_scores = Interval(direction)
    if after_final:
        on_scores = direction_on_scores(network, point, direction, arithmetic)
    slope = slope_along(network, point, on_scores, norms, arithmetic)
    if target is not None:
        return slope
    return float(np.nextafter(slope / lengths_up(direction, DUAL[norms.output or "inf"]), 0))


def slope_along(
    network: Network, point: Array, direction: Interval, norms: Norms, arithmetic: Arithmetic = FLOATS
) -> float:
    """Return a lower bound on the slope of `direction @ scores` at the point.

    With scales it is the slope of t -> point + scales * t at zero. In l1, t moves only the steepest input.
    """
    layers = network.layers
    if norms.scales is not None or norms.input == "1":
        moves = sparse.diags_array(norms.scaled(np.ones(len(point))), format="csr")
        if norms.input == "1":
            slopes = [layer.activation.derivative(z) for layer, z in zip(layers[:-1], network.pre_activations(point))]
            if (gradient := gradient_of(layers, direction, [Interval(np.asarray(s, float)) for s in slopes])) is None:
                return 0.0
            moves = moves[:, [np.abs(norms.scaled(gradient.mid)).argmax()]]
        layers, point = substituted(layers, Affine({0: Interval(moves)}, Interval(point))), np.zeros(moves.shape[1])
    return arithmetic.run(slope_at, layers, point, direction, norms.input == "2")
