"""Find how far the outputs of two runs can differ, by bisection on the tolerance."""

import math
from dataclasses import replace

from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_up
from nnverify.prover.settings import Settings
from nnverify.questions.properties.plans import PropertyQuestion
from nnverify.questions.properties.result import Gap, PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.two_runs import Agreement

_PRECISION = 0.01  # the search ends once the proved gap is within this share of the one that was found
_DIGITS, _MOST_TRIALS = 4, 24
_TRIAL_TIME = 0.25  # of the time left


class LargestGap(PropertyQuestion):
    """The question by how much any output can differ between two runs."""

    def __init__(self, first: Run, second: Run, subject: str, settings: Settings) -> None:
        super().__init__([first, second], settings, f"{subject} have outputs within some gap of each other")
        self.subject = subject

    def decided(self, deadline: Deadline) -> PropertyResult:
        """Try tolerances just above the largest gap found, and wider ones while none is proved.

        The first is zero, whose counterexample is the best that sampling finds. It is often the largest gap.
        """
        first, second = self.runs
        widest = best = PropertyResult("unknown")
        attained, failed, proved, tolerance, excess = 0.0, 0.0, math.inf, 0.0, _PRECISION / 2
        for _ in range(_MOST_TRIALS):
            self.settings.report(f"trying a gap of {tolerance:g}")
            trial = Agreement(first, second, tolerance, self.subject, self.settings)
            found = trial.decided(deadline.share(_TRIAL_TIME))
            if found.holds:
                proved, best, self.title = tolerance, found, trial.title
            elif found.outputs and (gap := _gap_of(found)) > attained:
                attained, widest = gap, found
            failed = max(failed, attained, 0.0 if found.holds else tolerance)
            verdict = "bounded" if proved < math.inf else "timeout" if deadline.passed else "unknown"
            notices = (best if best.holds else found).notices
            gaps = Gap(min(attained, proved), proved)  # the runtime's rounding may exceed a gap of zero
            self.result = replace(widest, verdict=verdict, gap=gaps, notices=notices, certificate=best.certificate)
            if deadline.passed or proved <= failed * (1 + _PRECISION):
                break
            wanted = (failed + proved) / 2 if proved < math.inf else failed * (1 + excess) or excess
            tolerance, excess = float(rounded_up(wanted, _DIGITS)), 4 * excess
        assert self.result is not None
        return self.result


def _gap_of(violation: PropertyResult) -> float:
    first, second = (outputs.values() for outputs in violation.outputs)
    return max(abs(ours - theirs) for ours, theirs in zip(first, second))
