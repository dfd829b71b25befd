"""A lower bound on the least eigenvalue of A = I - K, by Lanczos steps from random vectors. K is that of a circuit.

Let v_k be the computed vectors of one lane, and alpha_k and beta_k the computed entries on and beside the diagonal.
Take these as exact. Let phi_k bound how far step k misses its recurrence along the unit eigenvector u of the least
eigenvalue. Suppose that this eigenvalue is at most mu, and that |u.v_0| >= m_0. Put

    pivot_k = alpha_k - mu - beta_k^2 / pivot_(k-1) - phi_k / m_k,        m_(k+1) = m_k pivot_k / beta_(k+1).

While the pivots are positive, induction gives |u.v_k| >= m_k. So once m_k exceeds the length of v_k, the supposition
is false. This needs no orthogonality. If it is false in all random lanes, then either the least eigenvalue is above mu,
or every start was almost orthogonal to u. The second is one event for all mu, so many can be tried at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.rounding import TINY, gamma, inflate
from nnverify.arrays import Array
from nnverify.errors import flag
from nnverify.kernels.lanczos import lanczos_step
from nnverify.kernels.lanes import zero_rows
from nnverify.proof.concavity.circuit import OVERLAP, RANDOM_LANES, Pass

_LEVELS = 2.0 ** -np.arange(1, 31)[:, None]  # the values of mu that are tried
_CHECKED_STEPS, CHECKED_ATTEMPTS = 5000, 3  # far more than a search takes, so that other vectors pass too


@dataclass(frozen=True)
class Trial:
    """The circumstances of one test. By default they are those of `check`: the system's own random numbers.

    A search allows `caution` times as much for rounding as it must, so that other vectors will pass too.
    """

    seed: int | None = None
    most_steps: int = _CHECKED_STEPS
    is_stopped: Callable[[], bool] = lambda: False
    caution: float = 1.0


class Lanczos:
    """The steps for one pass. Lane 0 starts from `first`, and proves nothing.

    `gain` is that of the pass. After the first step, `reach` bounds the scaled length of w for a unit vector u.
    """

    def __init__(self, passes: Pass, gain: float, random: np.random.Generator, first: Array | None, caution: float):
        self.passes, self.gain, self.caution = passes, gain, caution
        count = passes.variables
        passes.rows[count:] = 0
        self.vectors = random.standard_normal(out=passes.rows[:count])
        if first is not None:
            self.vectors[:, 0] = first
        self.first_lengths = np.sqrt(np.einsum("nl,nl->l", self.vectors, self.vectors) + TINY)
        self.vectors /= self.first_lengths
        self._before, self._found = zero_rows(np.float64, 1, count), zero_rows(np.float64, 1, 3)
        self.alpha, self.beta, self._size = self._found[0]
        self._unit = 1 + gamma(count + 4)  # no vector is longer
        self._overlaps = np.tile((OVERLAP - gamma(1) * self.first_lengths) / self.first_lengths, (len(_LEVELS), 1))
        self._pivots = np.ones(self._overlaps.shape)
        self._is_refuted = np.zeros(self._overlaps.shape, bool)
        self.reach = np.inf
        self.history: list[Array] = []  # alpha and beta of each step

    @property
    def steps(self) -> int:
        return len(self.history)

    def step(self) -> None:
        passes, last_beta = self.passes, self.beta.copy()
        lanczos_step[np.float64](passes.products, passes.table, passes.inverse_scales, self._before, self._found)
        size = inflate(self._size, 2 * passes.slots + 4)
        if not self.steps:
            exact_size = inflate(size * (1 + self.gain * passes.slip), 4)
            self.reach = float(inflate(exact_size / self._overlaps[0])[RANDOM_LANES].max())
        self.history.append(self._found[0, :2].copy())
        of_recurrence = 2 * gamma(4) * self._unit * (1 + np.abs(self.alpha) + last_beta + self.beta)
        phi = self.caution * inflate(self.reach * passes.slip * size + of_recurrence, 8)
        loss = _LEVELS + last_beta * last_beta / self._pivots + phi / self._overlaps
        pivots = self.alpha - loss - gamma(4) * (np.abs(self.alpha) + loss)
        self._pivots = np.where(pivots > 0, pivots, np.nan)  # and a NaN stays
        self._overlaps *= self._pivots * ((1 - gamma(2)) / self.beta)
        self._is_refuted |= self._overlaps > self._unit

    @property
    def least_eigenvalue(self) -> float:
        """The proved lower bound if there is a positive one, and else minus infinity."""
        return float(_LEVELS[self._is_refuted[:, RANDOM_LANES].all(axis=1)].max(initial=-np.inf))

    @property
    def most_provable(self) -> float:
        """The most that further steps can raise `least_eigenvalue` to."""
        is_open = self._is_refuted | (self._pivots > 0)
        return float(_LEVELS[is_open[:, RANDOM_LANES].all(axis=1)].max(initial=-np.inf))


def advice_for_memory() -> str:
    """Return what a user can do if the factorisation that stands in for this test does not fit into memory."""
    return f"leave out {flag('deterministic')}, and the randomised test checks it in little memory"
