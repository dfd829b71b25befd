"""The neurons of the sweeps for a Lipschitz constant. `sweeps/gates.py` states the relaxation."""

from nnverify.kernels.compiler import kernel
from nnverify.kernels.lanes import LANES, Reals, Rows, root, strip, zero_lanes

_FLOOR = 1e-18


@kernel
def mix_gates(passed: Rows, other: Rows, earlier: Rows, lag: float, kept: Reals, turned: Reals, mixed: Rows) -> None:
    """Write kept P + turned |P| Q / |Q| into `mixed`, where P is `passed` and Q is `other` less `lag` times `earlier`.

    The arrays with three axes are (target, rank, neuron), and lengths are taken over the rank.
    """
    targets, rank, size = passed.shape
    for target in range(targets):
        for start in range(0, size, LANES):
            i = strip(start, size)
            p_squares = q_squares = zero_lanes(kept)
            for entry in range(rank):
                p, q = passed[target, entry][i], other[target, entry][i] - lag * earlier[target, entry][i]
                p_squares, q_squares = p_squares + p * p, q_squares + q * q
            factor = turned[i] * root(p_squares) / (root(q_squares) + _FLOOR)
            for entry in range(rank):
                q = other[target, entry][i] - lag * earlier[target, entry][i]
                mixed[target, entry][i] = factor * q + kept[i] * passed[target, entry][i]
