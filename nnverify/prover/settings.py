"""The settings that `verify`, `bounds`, `jacobian` and the properties share."""

from dataclasses import dataclass

from nnverify.deadlines import Progress, checked_seed
from nnverify.prover.polynomial.methods import Method
from nnverify.runs.workers import check_jobs, core_count
from nnverify.solvers.conic.choice import check_solver


@dataclass(frozen=True)
class Settings:
    """How a question is worked on, as opposed to what is asked."""

    seed: int  # Every attack and solver draws its starting points from it.
    jobs: int  # So many threads share the search.
    progress: Progress  # It is called with a short text at each step.
    method: Method | str  # It selects the plan: a built-in one by its name, or that of one relaxation.
    solver: str  # It solves the conic programs of such a relaxation.

    @classmethod
    def checked(
        cls, seed: int, jobs: int | None, progress: Progress | None, method: Method | str = "auto", solver: str = "auto"
    ) -> "Settings":
        """Check the arguments of a public function, and fill in their defaults."""
        check_jobs(jobs)
        check_solver(solver)
        return cls(checked_seed(seed), jobs or core_count(), progress or (lambda text: None), method, solver)
