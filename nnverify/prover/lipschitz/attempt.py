"""What is known so far about the Lipschitz constants of some targets. The steps add to it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_up
from nnverify.network.layers import curved_names
from nnverify.proof.lipschitz.norm_products import NormProductEvidence
from nnverify.proof.lipschitz.problem import LipschitzEvidence, LipschitzProblem, TargetEvidence
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.ranges import Ranges
from nnverify.prover.settings import Settings
from nnverify.solvers import costs

CLOSED = 1e-4  # the relative gap between the two bounds at which the work on a target ends
LEAST_GAIN = 0.01  # without a time limit, a step stops once a doubling of its work gains less than this share
_TIME_PER_WORK = 3  # a step gets only a share of a time limit


def postponed(work: str, operations: float) -> str:
    """Return a notice of the time limit that would bring in this work."""
    seconds = rounded_up(_TIME_PER_WORK * operations / costs.PER_SECOND, 1)
    return f"{work} was left out to save time; a timeout of about {float(seconds):,.0f} s would bring it in"


@dataclass(frozen=True)
class Best:
    """The least proved bound of a target. Shared evidence is for all targets together.

    It rests on the ranges `after` so many of their steps.
    """

    upper: float
    method: str
    evidence: LipschitzEvidence
    is_shared: bool = False
    after: int = 0


@dataclass(frozen=True)
class Goal:
    """When the work may end before the bounds meet.

    A bound of `enough` will do, and a slope above `too_steep` settles the question. If `is_maximum`, only the largest
    constant of all targets matters.
    """

    enough: float = 0.0
    too_steep: float = np.inf
    is_maximum: bool = False


@dataclass
class SharedRanges:
    """The pre-activation bounds on a region, which all problems with the same hidden layers share.

    `doubtful` counts the neurons that are neither proved stable nor seen in both phases.
    """

    ranges: Ranges | None = None
    taken: set[str] = field(default_factory=set)  # the steps that have worked on them
    doubtful: int = 0


class Attempt:
    """The state of the work on one Lipschitz problem. `spent` counts the operations of the steps so far."""

    def __init__(
        self,
        problem: LipschitzProblem,
        search: GradientSearch,
        settings: Settings,
        goal: Goal | None = None,
        shared: SharedRanges | None = None,
    ) -> None:
        self.problem, self.search, self.settings = problem, search, settings
        self.goal, self.shared = goal or Goal(), shared or SharedRanges()
        self.targets = list(range(problem.targets))
        self.best = [Best(np.inf, "product", NormProductEvidence())] * problem.targets
        self.norm_products = np.full(problem.targets, np.inf)
        self.seconds = np.zeros(problem.targets)
        self.spent = 0.0
        self.range_steps = 0  # on which `problem` rests
        self.relaxed_width = np.inf  # the sum of the sectors' widths when LipSDP last ran
        self.has_ascended = False
        self.is_cut_short = False  # whether a step has used up a target's part of the time
        self.estimates: dict[int, float | None] = {}
        self.notices: list[str] = []
        self.starts: list[tuple[Array, Array]] = []  # for the search: points, and the target of each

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
    def is_violated(self) -> bool:
        return self.highest_attained > self.goal.too_steep

    @property
    def is_done(self) -> bool:
        """Whether a verdict is reached. A gap that has closed does not count, since a named method runs even then."""
        return self.is_violated or self.highest_bound <= self.goal.enough > 0

    @property
    def is_on_region(self) -> bool:
        return self.problem.bounds is not None

    @property
    def has_only_relus(self) -> bool:
        return not curved_names(self.problem.layers)

    @property
    def sufficient(self) -> Array:
        """The bound at which the work on each target ends."""
        lower = self.search.slopes * (self.settings.witness and self.goal.too_steep == np.inf)
        lower = np.full(len(lower), lower.max()) if self.goal.is_maximum else lower
        return np.maximum(lower * (1 + CLOSED), self.goal.enough)

    @property
    def open(self) -> list[int]:
        """The targets that need more work."""
        uppers = np.array([best.upper for best in self.best])
        return [] if self.is_violated else np.flatnonzero(uppers > self.sufficient).tolist()

    def can_gain(self, target: int) -> bool:
        """Return whether the gap leaves room for a gain that is worth time without a limit, or a verdict is wanted."""
        return self.goal.enough > 0 or self.best[target].upper > self.sufficient[target] * (1 + LEAST_GAIN)

    def postpone(self, work: str, operations: float) -> None:
        self.notices.append(postponed(work, operations))

    def use_ranges(self) -> None:
        """Rest the problem on the shared ranges as they are now."""
        assert self.shared.ranges is not None
        self.problem = replace(self.problem, bounds=self.shared.ranges.bounds)
        self.range_steps = len(self.shared.ranges.steps)

    def take(self, target: int, found: Best) -> None:
        """Keep a bound on the target if it is better."""
        if found.upper < self.best[target].upper:
            self.best[target] = replace(found, after=self.range_steps)

    def take_all(self, method: str, evidence: LipschitzEvidence, is_shared: bool = False) -> Array:
        """Prove a bound on every target from one piece of evidence, keep those that are better, and return them."""
        bounds = self.problem.proved(evidence)
        for target, bound in enumerate(bounds.tolist()):
            self.take(target, Best(bound, method, evidence, is_shared))
        return bounds

    def shares(self, deadline: Deadline) -> Iterator[tuple[int, Deadline]]:
        """Yield the open targets, each with its part of the time. The highest comes first if only it matters."""
        targets = sorted(self.open, key=lambda k: -self.best[k].upper) if self.goal.is_maximum else self.open
        for done, target in enumerate(targets):
            if not (deadline.passed or self.is_violated) and self.best[target].upper > self.sufficient[target]:
                yield target, (share := deadline.share(1 / (len(targets) - done)))
                self.is_cut_short |= share.passed

    @contextmanager
    def timed(self, targets: list[int], text: str) -> Iterator[None]:
        """Show the text as progress, and divide the seconds of the block among these targets."""
        place = "" if len(targets) == len(self.targets) else f", target {targets[0] + 1} of {len(self.targets)}"
        self.settings.report(f"at most {rounded_up(self.highest_bound, 4)} so far; {text}{place}")
        began = time.monotonic()
        yield
        self.seconds[targets] += (time.monotonic() - began) / len(targets)


def pieces_of(bests: list[Best]) -> tuple[TargetEvidence, ...]:
    """Group the targets by their evidence, so that each piece is stored and checked once."""
    together: dict[tuple[int, int], list[int]] = {}
    for k, best in enumerate(bests):
        together.setdefault((best.after, id(best.evidence)), []).append(k)
    return tuple(
        TargetEvidence(tuple(targets), bests[targets[0]].evidence, after)
        for (after, _), targets in sorted(together.items(), key=lambda item: item[0][0])
    )
