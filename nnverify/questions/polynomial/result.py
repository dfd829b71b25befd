"""What `solve` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.problems import ProblemCertificate, ProblemClaim, problem_hash
from nnverify.certificates.saving import save_certificate
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError, NoCertificateError
from nnverify.names import PathLike
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.problem import Problem
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.escapes import Escape
from nnverify.questions.polynomial.readout import Readout, SumOfSquares
from nnverify.readers.problems.load import ProblemFormat

PROBABLY_INFEASIBLE, NO_BOUND = "probably infeasible", "the relaxation is unbounded"
NO_OPTIMUM = (Status.INFEASIBLE.value, PROBABLY_INFEASIBLE, NO_BOUND, *(escape.value for escape in Escape))
_ROOM = 1e-9  # that a stated bound leaves, since another machine may round the same proof differently
_LEAST_SIZE = 1e-3  # a smaller bound gets the room of one of this size


@dataclass(frozen=True, repr=False)
class Result:
    """The result of `solve`.

    `bound` is below a minimum or above a maximum. Unless `sound`, it is not proved: only the solver's estimate.
    `value` and `point` belong to the best feasible point found, if any. `estimate` is the value of a strengthening
    that may cut off the optimum. `extracted` is a verified optimum read from a Pólya or Handelman certificate.

    `status` is the solver's, or "infeasible" or "unbounded" where that is proved of the problem itself. Where it is
    not proved, these two begin with "probably".
    """

    bound: float
    sound: bool
    value: float | None
    point: Array | None
    method: str
    status: str
    seconds: float
    minimises: bool = field(kw_only=True)
    estimate: float | None = field(kw_only=True)
    extracted: Array | None = field(kw_only=True)
    notices: tuple[str, ...] = field(default=(), kw_only=True)
    _readout: Readout | None = field(default=None, kw_only=True, compare=False)
    _problem: Problem | None = field(default=None, kw_only=True, compare=False)
    _evidence: ProblemEvidence | None = field(default=None, kw_only=True, compare=False)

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

    def save(self, path: PathLike) -> None:
        """Write a certificate of the bound, for `nnverify.check(path, problem)`."""
        assert self._problem is not None
        save_certificate(self._certificate(problem_hash(self._problem), None), path)

    def _certificate(self, sha256: str, file_format: ProblemFormat | None) -> ProblemCertificate:
        if not self.sound or self._evidence is None:
            raise NoCertificateError("no bound was proved")
        room = _ROOM * max(abs(self.bound), _LEAST_SIZE) if np.isfinite(self.bound) else 0.0
        stated = self.bound - room if self.minimises else self.bound + room
        return ProblemCertificate(sha256, ProblemClaim(file_format, stated), self._evidence)

    def __repr__(self) -> str:
        if self.status in NO_OPTIMUM:
            return f"Result({self.status}, method={self.method!r})"
        shown = (rounded_down if self.minimises else rounded_up)(self.bound, 8)
        return f"Result({'bound' if self.sound else 'estimate'}={shown}, value={self.value}, method={self.method!r})"
