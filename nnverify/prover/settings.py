"""The settings of a search, which all questions share."""

import numbers
from dataclasses import dataclass, replace

from nnverify.cores import core_count
from nnverify.deadlines import checked_timeout
from nnverify.errors import InputError
from nnverify.progress import Progress
from nnverify.prover.polynomial.methods import Method
from nnverify.solvers.conic.choice import check_solver


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a question is worked on, as opposed to what is asked. A value that cannot be used raises `InputError`."""

    # It selects the plan: a built-in one by its name, or that of one relaxation.
    method: Method | str = "auto"
    # It solves the conic programs of such a relaxation.
    solver: str = "auto"
    # The seconds for the question, or on a data set for each of its inputs.
    timeout: float | None = None
    # Every attack and solver draws its starting points from it.
    seed: int = 0
    # So many threads share a search, or so many processes a data set. None means one for each core that is useful.
    jobs: int | None = None
    # The address of a Dask scheduler, whose workers then take the inputs of a data set.
    scheduler: str | None = None
    # It is called with a short text at each step.
    progress: Progress | None = None
    # Whether a Lipschitz bound substitutes away the neurons that keep their sign on the region.
    presolve: bool = True
    # Whether a Lipschitz bound comes with a search for steep inputs.
    witness: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise InputError(f"the seed must be a whole number that is not negative, not {self.seed!r}")
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"give at least one job, not {self.jobs}")
        check_solver(self.solver)
        # Run folders store these two as JSON, which takes no NumPy scalars.
        object.__setattr__(self, "seed", int(self.seed))
        object.__setattr__(self, "timeout", checked_timeout(self.timeout))

    @property
    def threads(self) -> int:
        """How many threads share one search."""
        return self.jobs or core_count()

    def report(self, text: str) -> None:
        """Pass a text to `progress`, if there is one."""
        if self.progress is not None:
            self.progress(text)

    def for_worker(self, timeout: float | None) -> "Settings":
        """Return the settings for one input of a data set. They can be sent to another process."""
        return replace(self, timeout=timeout, jobs=1, scheduler=None, progress=None)
