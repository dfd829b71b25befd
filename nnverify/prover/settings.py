"""The settings of a search, which all questions share."""

import numbers
from dataclasses import dataclass, replace

from nnverify.cores import core_count
from nnverify.deadlines import checked_timeout
from nnverify.errors import InputError
from nnverify.progress import Progress
from nnverify.prover.attacks.pgd import Attack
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

    # The thresholds of the plans follow. Their seconds are estimated from counts of operations, so the same steps are
    # taken on every machine.

    # PGD on an input of a data set: before CROWN, where no relaxation applies, and under a time limit.
    quick_attack: Attack = Attack(restarts=1, steps=10, groups=3)
    attack: Attack = Attack(restarts=6, steps=40, groups=2)
    long_attack: Attack = Attack(restarts=20, steps=100, groups=3)
    # On a very large network, each of those is cut down to this.
    longest_attack_seconds: float = 8
    # PGD on a case of a property: at first sight, and once CROWN has failed.
    quick_attack_seconds: float = 0.05
    attack_seconds: float = 0.25
    # The most that a long attack takes of the time that is left.
    attack_time_share: float = 0.1
    # The steps of Adam on the slopes of alpha-CROWN.
    alpha_crown_steps: int = 30
    # Without a time limit, what an input gets for pair cuts, for tighter ranges, and per class for splits.
    pair_cut_seconds: float = 5
    tightening_seconds: float = 1
    splitting_seconds: float = 0.6
    # Without a time limit, what the ranges of all outputs get for relaxations, and for each round of splits.
    range_relaxation_seconds: float = 15
    range_splitting_seconds: float = 2.5
    # The exhaustive steps plan for at most this long, so that branch and bound gets its turn under any limit.
    horizon_seconds: float = 300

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
