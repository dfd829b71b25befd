"""The steps that decide one input of `certify` at every radius. This is what workers run."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, partial

import numpy as np

from nnverify import costs
from nnverify.analyses.polynomial.methods import Method
from nnverify.analyses.robustness import bounding, branching
from nnverify.analyses.robustness.attacking import attack
from nnverify.analyses.robustness.query import Query
from nnverify.analyses.robustness.tightening import all_tighter_ranges, tighter_ranges, tighter_ranges_by_slopes
from nnverify.arrays import Array
from nnverify.certificates.claims.robustness import lipschitz_limits, loses_label, rival_layers
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, Region, region_around
from nnverify.pop.relaxations.shor import Shor
from nnverify.proof.layers import Affine
from nnverify.resources import Deadline, one_thread
from nnverify.runs.records import CERTIFIED, FALSIFIED, UNDECIDED, PackedRefutation, Record, Verdict
from nnverify.search.attacks import Attack
from nnverify.solvers.passes import Passes

QUICK_ATTACK = Attack(restarts=1, steps=10, groups=3)
THOROUGH_ATTACK = Attack(restarts=6, steps=40, groups=2)
STRONG_ATTACK = Attack(restarts=20, steps=100, groups=3)
_ATTACK_TIME = 0.1  # of the time left, for the strong attack
_SLOPES_TIME = 0.5  # and for tightening by slopes
_QUICK_SLOPES, _THOROUGH_SLOPES = 12, 30  # steps
_SEED_STRIDE = 1_000_003  # a prime, so that each seed and row has a stream of its own


class Order(Enum):
    """In which a step takes the open radii."""

    RISING = "from the least, while the step certifies"
    FALLING = "from the largest, since one proof serves all smaller ones"
    WHILE_FALSIFIED = "from the largest, while the step falsifies"


@dataclass(frozen=True)
class Step:
    """`name` goes into the report's column `method`, unless `run` returns a fuller one."""

    name: str
    run: Callable[[Query, Deadline], str | None]
    order: Order


def plan(method: Method | str, solver: str, size: costs.Size, branches: bool) -> list[Step]:
    linear = Step("linear", bounding.linear, Order.RISING)
    if method == "linear":
        return [linear, Step("linear", _thorough_slopes, Order.RISING)]
    if method == Shor() and solver == "auto":
        return [Step("shor", partial(bounding.semidefinite, cuts=False), Order.FALLING)]
    if not isinstance(method, str):
        return [Step("", lambda query, deadline: bounding.named(query, method, solver, deadline), Order.FALLING)]
    quick_attack = _attack(QUICK_ATTACK)
    steps = [
        *([quick_attack, linear] if costs.attacks_first(size) else [linear, quick_attack]),
        Step("linear", _quick_slopes, Order.FALLING),
        Step("range cuts", bounding.semidefinite, Order.FALLING),
        _attack(THOROUGH_ATTACK),
    ]
    if not branches:
        return [
            *steps,
            Step("tighter ranges", _default_tightening, Order.RISING),
            Step("branch and bound", branching.branch_on_near_misses, Order.RISING),
        ]
    return [
        *steps,
        _attack(STRONG_ATTACK, _ATTACK_TIME),
        Step("tighter ranges", _timed_tightening, Order.RISING),
        Step("branch and bound", _branch, Order.RISING),
    ]


def _attack(settings: Attack, time_share: float = 1.0) -> Step:
    return Step(
        "attack", lambda query, deadline: attack(query, settings, deadline.share(time_share)), Order.WHILE_FALSIFIED
    )


def _quick_slopes(query: Query, deadline: Deadline) -> None:
    if costs.tunes_slopes_first(query.size):
        bounding.optimised_slopes(query, _QUICK_SLOPES, deadline)


def _thorough_slopes(query: Query, deadline: Deadline) -> None:
    bounding.optimised_slopes(query, _THOROUGH_SLOPES, deadline)


def _default_tightening(query: Query, deadline: Deadline) -> None:
    tighter_ranges(query, costs.DEFAULT_TIGHTENING, deadline)


def _timed_tightening(query: Query, deadline: Deadline) -> None:
    if costs.affords_cut_bound(query.size, deadline):
        tighter_ranges(query, costs.tightening_budget(deadline), deadline)
        all_tighter_ranges(query, costs.tightening_budget(deadline), deadline)
    else:
        tighter_ranges_by_slopes(query, costs.tightening_budget(deadline), deadline.share(_SLOPES_TIME))


def _branch(query: Query, deadline: Deadline) -> None:
    _thorough_slopes(query, deadline)
    for group in sorted(query.open, key=lambda group: group.sweeps is None):
        if query.witness is None and not deadline.passed:
            branching.branch(query, group, deadline)


@dataclass(frozen=True)
class Task:
    index: int
    point: Array
    label: int
    rivals: Array  # upper bounds on each rival's lead at the point


@dataclass(frozen=True, kw_only=True)
class Certifier:
    """All that is the same for every input. `radii` rise, and `constants` bound the margins' Lipschitz constants."""

    network: Network
    radii: tuple[float, ...]
    euclidean: bool
    clip: Clip | None
    constants: Array
    method: Method | str = "auto"
    solver: str = "auto"
    timeout: float | None = None
    seed: int = 0
    branches: bool = True  # whether the rest of a timeout goes to branch and bound
    _by_label: dict[int, tuple[list[Affine], Passes]] = field(default_factory=dict, compare=False)

    def limits(self, task: Task, radius: float) -> Array:
        return lipschitz_limits(self.constants, task.label, task.rivals, radius)

    def by_constants(self, task: Task) -> Record:
        verdicts = []
        for radius in self.radii:
            margin = -float(self.limits(task, radius).max())
            verdicts.append(Verdict(CERTIFIED, "lipschitz") if margin > 0 else Verdict())
            verdicts[-1].raise_margin(margin)
        return Record(task.index, verdicts)

    def __call__(self, task: Task) -> Record:
        deadline = Deadline(self.timeout)
        record = self.by_constants(task)
        queries = dict[int, Query]()
        size = costs.Size.of(self.network.layers[:-1], self.network.input_size)
        with one_thread():
            for step in plan(self.method, self.solver, size, self.branches and deadline.is_set):
                places = range(len(self.radii))
                for k in places if step.order is Order.RISING else reversed(places):
                    if record.verdicts[k].verdict != UNDECIDED or deadline.passed:
                        continue
                    if k not in queries:
                        queries[k] = self._query(task, self.radii[k])
                    verdict = self._apply(step, queries[k], record, k, deadline)
                    if (step.order, verdict) not in _GOES_ON and step.order is not Order.FALLING:
                        break
        undecided = (query for k, query in queries.items() if record.verdicts[k].verdict == UNDECIDED)
        record.notices = tuple(sorted({notice for query in undecided for notice in query.notices}))
        return record

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.network.layers, self.network.input_size)

    def _query(self, task: Task, radius: float) -> Query:
        if task.label not in self._by_label:
            layers = rival_layers(self.network, task.label)
            self._by_label[task.label] = layers, self._passes.with_output(layers[-1])
        region = region_around(task.point, radius, self.euclidean, self.clip)
        groups = list(np.arange(len(task.rivals))[:, None])
        judge = partial(self._judge, region, task.label)
        query = Query(*self._by_label[task.label], region, groups, judge, self.seed * _SEED_STRIDE + task.index)
        for group, limit, lead in zip(query.groups, self.limits(task, radius).tolist(), task.rivals.tolist()):
            group.bound, group.attained = limit, lead
        return query

    def _judge(self, region: Region, label: int, point: Array) -> Array | None:
        witness = region.representable(point, self.network.input_type)
        return witness if witness is not None and loses_label(self.network, witness, label) else None

    def _apply(self, step: Step, query: Query, record: Record, k: int, deadline: Deadline) -> str:
        """Run a step at radius k. A proof carries over to smaller radii, and a witness to larger ones."""
        began = time.monotonic()
        name = step.run(query, deadline) or step.name
        record.verdicts[k].seconds += time.monotonic() - began
        for entry in record.verdicts[: k + 1]:
            entry.raise_margin(-max(group.bound for group in query.groups))
        if query.witness is not None:
            record.witness = query.witness.astype(self.network.input_type)
            record.settle(slice(k, None), FALSIFIED, "attack")
        elif query.is_refuted:
            record.proof = PackedRefutation.of(query.refutation())
            record.settle(slice(k + 1), CERTIFIED, name)
        return record.verdicts[k].verdict


_GOES_ON = {(Order.RISING, CERTIFIED), (Order.WHILE_FALSIFIED, FALSIFIED)}
