"""The claim that the optimum of a polynomial problem lies on one side of a number."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.floats import Arithmetic
from nnverify.certificates.schema import misfits_rejected, parsed
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError, Rejected
from nnverify.pop.domains import rescaled
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.problem import Problem
from nnverify.readers.problems.load import DESCRIPTIONS, ProblemFormat, file_hash, read_problem


def problem_hash(problem: Problem) -> str:
    """Return the SHA-256 of the problem as it was read or built."""
    arrays = [np.array([problem.minimises]), problem.kinds, problem.lower, problem.upper, problem.forms]
    for rows in (problem.objective, *(group.polynomials for group in problem.constraints)):
        arrays += [rows.owner, rows.atoms, rows.value]
    arrays.append(np.array([group.equality for group in problem.constraints]))
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class ProblemClaim:
    """A `bound` below a minimum, or above a maximum. `format` says how a file is read; a Python problem has none."""

    format: ProblemFormat | None
    bound: float


@dataclass(frozen=True)
class ProblemCertificate:
    """A bound on a polynomial problem, with a proof for the rescaled problem.

    `model` is the SHA-256 of the file, or else the `problem_hash`.
    """

    KIND: ClassVar = "pop"
    model: str
    claim: ProblemClaim
    proof: ProblemEvidence

    def check(self, problem: Problem, arithmetic: Arithmetic) -> list[str]:
        """Check the proof, and return the sentences that it proves."""
        stated = self.claim.bound
        proved = self.proof.bound(rescaled(problem)[0], arithmetic)
        if problem.minimises:
            holds = -proved >= stated
            shown = rounded_down(-proved, 9)
            sentence = f"the minimum is at least {rounded_down(stated, 8)}"
        else:
            holds = proved <= stated
            shown = rounded_up(proved, 9)
            sentence = f"the maximum is at most {rounded_up(stated, 8)}"
        if proved == -np.inf:
            sentence = "no point is feasible"
        if not holds:
            raise Rejected(f"it claims {stated!r}, but its evidence proves only {shown}")
        reading = (
            "" if self.claim.format is None else f", read as {self.claim.format}: {DESCRIPTIONS[self.claim.format]}"
        )
        return ["; ".join([f"{sentence}, for the problem in {problem.size} variables{reading}", *problem.notices])]


def named_problem(model: Any, fields: dict[str, Any]) -> tuple[Any, str, str]:
    """Return the problem, its name and its hash."""
    with misfits_rejected():
        file_format = parsed(ProblemClaim, fields["claim"], "the certificate.claim").format
    if file_format is None and isinstance(model, Problem):
        return model, "the problem", problem_hash(model)
    if file_format is None or not isinstance(model, str | os.PathLike):
        raise InputError(f"the certificate is about {'a problem built in Python' if file_format is None else 'a file'}")
    if (sha256 := file_hash(model)) != fields.get("model"):
        raise Rejected(f"it is for another problem file than {model}")
    return read_problem(model, file_format), os.path.basename(model), sha256
