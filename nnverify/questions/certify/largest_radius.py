"""Find the largest radius that can be certified around an input, and the least at which an attack succeeds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import NEAR_ZERO
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_down
from nnverify.network.norms import Norms
from nnverify.prover.plans.rows import attack_on_radii
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep
from nnverify.questions.certify.certifier import STOPPED, Certifier, Task
from nnverify.runs.records import CERTIFIED, CLOSE_RADII, FALSIFIED, Record, Verdict

_MOST_DOUBLINGS = 16
_MOST_TRIES = 24  # of a bisection
_FIRST_TRY = 0.98  # of the least attacked radius, since the bounds are often all but exact
_ATTACK_TIME, _TRY_TIME = 0.3, 0.3  # of the time left
_DIGITS = 4
_PRECISION = CLOSE_RADII * 0.8


@dataclass(frozen=True)
class RadiusSearch:
    """The bisection on the radius that a worker runs for each input.

    Attacks bracket the radius first, since they cost far less than proofs.
    """

    certifier: Certifier

    def __call__(self, task: Task) -> Record:
        settings = self.certifier.settings
        deadline = Deadline(settings.timeout)
        record = task.earlier or Record(task.index, [Verdict(), Verdict()], radii=(0.0, math.inf))
        search = _Bracket(self.certifier, replace(task, earlier=None), record)
        attacks, attack_time = [attack_on_radii("PGD", settings.attack, settings)], deadline.share(_ATTACK_TIME)
        highest = self._linear_guess(task)
        for _ in range(_MOST_DOUBLINGS):
            if search.attacked < math.inf or attack_time.passed:
                break
            search.try_radius(highest, attacks, attack_time)
            highest *= 2
        low = search.proved
        for _ in range(_MOST_TRIES):
            if not low * (1 + _PRECISION / 2) < search.attacked < math.inf or attack_time.passed:
                break
            middle = (low + search.attacked) / 2
            low = low if search.try_radius(middle, attacks, attack_time) == FALSIFIED else middle
        ceiling, by_attacks = min(search.attacked, highest), search.attacked
        for turn in range(_MOST_TRIES):
            if ceiling <= search.proved * (1 + _PRECISION) or deadline.passed:
                break
            middle = _FIRST_TRY * ceiling if turn == 0 else (search.proved + ceiling) / 2
            if (
                middle > search.proved
                and search.try_radius(middle, self.certifier.steps(), deadline.share(_TRY_TIME)) != CERTIFIED
            ):
                ceiling = middle
        # Where the bounds have pointed to a witness that attacks alone missed, they may point to a closer one.
        for _ in range(_MOST_TRIES if search.attacked < by_attacks else 0):
            middle = (ceiling + search.attacked) / 2
            if search.attacked <= ceiling * (1 + _PRECISION) or deadline.passed:
                break
            if search.try_radius(middle, self.certifier.steps(), deadline.share(_TRY_TIME)) != FALSIFIED:
                ceiling = middle
        others = tuple(notice for notice in record.notices if notice != STOPPED)
        was_stopped = deadline.passed or STOPPED in record.notices
        record.notices = (*others, STOPPED) if was_stopped and record.is_open else others
        return record

    def _linear_guess(self, task: Task) -> float:
        """Return the radius at which the goal would be missed if the network were linear."""
        query = self.certifier.query(task, 1.0)
        middle = query.region.middle[None] if query.region.outer.center is not None else task.point[None]
        gates = query.passes.gates(query.passes.forward(middle)[:-1])
        gradients = query.passes.backward(np.eye(len(task.row_bounds)), gates)[0] * query.region.reach
        slopes = Norms(self.certifier.norm).slopes(gradients.astype(float))
        guess = float(np.min(np.abs(task.row_bounds) / (slopes + NEAR_ZERO)))
        return guess if 0 < guess < 1 / NEAR_ZERO**0.5 else 1.0


@dataclass
class _Bracket:
    """The largest certified radius and the least falsified one so far. Both verdicts are kept in `record`."""

    certifier: Certifier
    task: Task
    record: Record

    @property
    def proved(self) -> float:
        return self.record.bracket[0]

    @property
    def attacked(self) -> float:
        return self.record.bracket[1]

    def try_radius(self, radius: float, steps: list[PlanStep[Query]], deadline: Deadline) -> str:
        radius = float(rounded_down(radius, _DIGITS))
        found = self.certifier.decided(self.task, (radius,), steps, deadline)
        (verdict,), record = found.verdicts, self.record
        seconds = record.verdicts[0].seconds + verdict.seconds
        if verdict.verdict == CERTIFIED and radius > self.proved:
            record.verdicts[0], record.proof, record.radii = verdict, found.proof, (radius, self.attacked)
        elif verdict.verdict == FALSIFIED and radius < self.attacked:
            record.verdicts[1], record.witness = replace(verdict, seconds=0.0), found.witness
            record.radii, record.parameters = (self.proved, radius), found.parameters
        record.verdicts[0].seconds = seconds
        record.notices = tuple(sorted({*record.notices, *found.notices}))
        return verdict.verdict
