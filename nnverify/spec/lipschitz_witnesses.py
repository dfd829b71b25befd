"""The slope at the witness of a Lipschitz claim."""

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval, inflate
from nnverify.network.graph import Network
from nnverify.proof.lipschitz.witness import slope_at
from nnverify.spec.chain_rule import direction_on_scores
from nnverify.spec.targets import Target, Witness, target_rows


def proved_slope(
    network: Network,
    target: Target | None,
    witness: Witness,
    euclidean: bool,
    after_final: bool,
    arithmetic: Arithmetic = FLOATS,
) -> float:
    """Return a lower bound on the slope of a target, or else of the whole vector, at a witness."""
    point = witness.point.astype(float)
    count = len(network.final.outputs) if network.final and after_final else network.output_size
    if target is not None:
        direction = target_rows([target], count).toarray()[0]
        length = 1.0
    else:
        direction = np.asarray(witness.direction, float).reshape(count)
        length = inflate(
            np.sqrt(inflate(direction @ direction, count)) if euclidean else np.abs(direction).sum(), count
        )
    on_scores = Interval(direction)
    if after_final:
        on_scores = direction_on_scores(network, point, direction, arithmetic)
    slope = arithmetic.run(slope_at, network.layers, point, on_scores, euclidean)
    return slope if target is not None else float(np.nextafter(slope / length, 0))
