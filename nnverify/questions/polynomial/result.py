"""What `solve` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.escapes import Escape
from nnverify.questions import result
from nnverify.questions.polynomial.readout import Readout, SumOfSquares

PROBABLY_INFEASIBLE, NO_BOUND = "probably infeasible", "the relaxation is unbounded"
NO_OPTIMUM = (Status.INFEASIBLE.value, PROBABLY_INFEASIBLE, NO_BOUND, *(escape.value for escape in Escape))
_MOST_PRINTED = 30  # entries of a point


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(result.Result):
    """The result of `solve`.

    `bound` is below a minimum or above a maximum. Unless `sound`, it is not proved: only the solver's estimate.
    `value` and `point` belong to the best feasible point found, if any. `estimate` is the value of a strengthening
    that may cut off the optimum. `extracted` is a verified optimum read from a Pólya or Handelman certificate.

    `status` is the solver's, or "infeasible" or "unbounded" where that is proved of the problem itself. Where it is
    not proved, these two begin with "probably".
    """

    bound: float
    sound: bool
    value: float | None = None
    point: Array | None = None
    method: str
    status: str
    minimises: bool
    estimate: float | None = None
    extracted: Array | None = None
    _readout: Readout | None = field(default=None, compare=False)

    @cached_property
    def minimisers(self) -> list[Array]:
        """The optimal points that the moments show. Each is feasible, and meets the bound within a relative 1e-4."""
        sign = -1 if self.minimises else 1
        return [] if self._readout is None else self._readout.minimisers(sign * self.bound, self.point)

    @cached_property
    def moments(self) -> dict[tuple[int, ...], float]:
        """The relaxation's mean of each of its monomials, by the exponents of the variables."""
        return self._solved().moments()

    def mean(self, polynomial: Any) -> float:
        """Return the relaxation's mean of a polynomial in the problem's variables."""
        return self._solved().mean(polynomial)

    @cached_property
    def sum_of_squares(self) -> SumOfSquares:
        return self._solved().sum_of_squares()

    def _solved(self) -> Readout:
        if self._readout is None:
            raise InputError(f"no relaxation was solved: {self.status}")
        return self._readout

    @property
    def why_unproved(self) -> str | None:
        return None if self.sound else "no bound was proved"

    def heading(self) -> str:
        lines = [self._bound_line()]
        if self.estimate is not None:
            lines.append(f"strengthened estimate: {self.estimate:.8g} (not proved; it may have cut off the optimum)")
        if self.point is None or self.value is None:
            lines.append("no feasible point found")
        else:
            attained = rounded_up(self.value, 8) if self.minimises else rounded_down(self.value, 8)
            entries = " ".join(f"{entry:.6g}" for entry in self.point[:_MOST_PRINTED])
            more = " ... (all in --json)" if len(self.point) > _MOST_PRINTED else ""
            lines += [f"best feasible value: {float(attained):.8g}", f"at: {entries}{more}"]
        return "\n".join([*lines, f"method: {self.method}; solver: {self.status}; {self.seconds:.1f} s"])

    def _bound_line(self) -> str:
        if np.isinf(self.bound):
            is_proved = self.status in (Status.INFEASIBLE.value, Escape.PROVED.value)
            return f"the problem is {self.status} (proved)" if is_proved else f"no bound: {self.status}"
        if not self.sound:
            return f"estimate: {self.bound:.8g} (not proved)"
        if self.minimises:
            return f"lower bound on the minimum: {rounded_down(self.bound, 8)} (proved)"
        return f"upper bound on the maximum: {rounded_up(self.bound, 8)} (proved)"

    def __repr__(self) -> str:
        if self.status in NO_OPTIMUM:
            return f"Result({self.status}, method={self.method!r})"
        shown = (rounded_down if self.minimises else rounded_up)(self.bound, 8)
        return f"Result({'bound' if self.sound else 'estimate'}={shown}, value={self.value}, method={self.method!r})"
