"""What is known so far about the Lipschitz constants of some targets. The steps add to it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_up
from nnverify.network.layers import curved_names
from nnverify.progress import Progress
from nnverify.proof.lipschitz.problem import LipschitzEvidence, LipschitzProblem
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.solvers import costs

CLOSED = 1e-4  # the relative gap between the two bounds at which the work on a target ends
_TIME_PER_WORK = 3  # a step gets only a share of a time limit


def postponed(work: str, operations: float) -> str:
    """Return a notice of the time limit that would bring in this work."""
    seconds = rounded_up(_TIME_PER_WORK * operations / costs.PER_SECOND, 1)
    return f"{work} was left out to save time; a --timeout of about {float(seconds):,.0f} s would bring it in"


@dataclass
class Best:
    """The least proved bound of a target. Shared evidence is for all targets together."""

    upper: float
    method: str
    evidence: LipschitzEvidence
    is_shared: bool = False


class Attempt:
    """The state of the work on one Lipschitz problem. Without `searches`, the lower bounds are those at one point."""

    def __init__(
        self,
        problem: LipschitzProblem,
        search: GradientSearch,
        searches: bool,
        seed: int,
        threads: int,
        progress: Progress,
    ) -> None:
        self.problem = problem
        self.search = search
        self.searches = searches
        self.seed = seed
        self.threads = threads
        self.progress = progress
        self.targets = list(range(problem.targets))
        self.best = list[Best]()
        self.seconds = np.zeros(problem.targets)
        self.estimates: dict[int, float | None] = {}
        self.notices: list[str] = []
        self.starts: list[tuple[Array, Array]] = []  # for the search: points, and the target of each

    def start(self, method: str, evidence: LipschitzEvidence) -> None:
        """Give every target its first bound, from this evidence."""
        self.best = [Best(float(bound), method, evidence) for bound in self.problem.proved(evidence)]

    @property
    def size(self) -> costs.NetworkSize:
        return costs.NetworkSize.of(self.problem.layers[:-1], self.problem.inputs, self.problem.phases)

    @property
    def title(self) -> str:
        return "1 target" if len(self.targets) == 1 else f"{len(self.targets)} targets"

    @property
    def highest_bound(self) -> float:
        return max(best.upper for best in self.best)

    @property
    def highest_attained(self) -> float:
        return float(self.search.slopes.max())

    @property
    def is_done(self) -> bool:
        """False, since a method that the user names runs even without a gap. Each step says where it applies."""
        return False

    @property
    def is_on_region(self) -> bool:
        return self.problem.bounds is not None

    @property
    def has_only_relus(self) -> bool:
        return not curved_names(self.problem.layers)

    def postpone(self, work: str, operations: float) -> None:
        self.notices.append(postponed(work, operations))

    @property
    def open(self) -> list[int]:
        """The targets whose upper and lower bounds have not yet met."""
        lower = self.search.slopes if self.searches else np.zeros(len(self.targets))
        return [k for k in self.targets if self.best[k].upper > lower[k] * (1 + CLOSED)]

    def take(self, target: int, found: Best) -> None:
        """Keep a bound on the target if it is better."""
        if found.upper < self.best[target].upper:
            self.best[target] = found

    def shares(self, deadline: Deadline) -> Iterator[tuple[int, Deadline]]:
        """Yield the open targets, each with its part of the time."""
        targets = self.open
        for done, target in enumerate(targets):
            if not deadline.passed:
                yield target, deadline.share(1 / (len(targets) - done))

    @contextmanager
    def timed(self, targets: list[int], text: str) -> Iterator[None]:
        """Show the text as progress, and divide the seconds of the block among these targets."""
        place = "" if len(targets) == len(self.targets) else f", target {targets[0] + 1} of {len(self.targets)}"
        self.progress(f"at most {rounded_up(self.highest_bound, 4)} so far; {text}{place}")
        began = time.monotonic()
        yield
        self.seconds[targets] += (time.monotonic() - began) / len(targets)
