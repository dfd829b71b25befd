"""The steps that decide one input of `certify` at every radius. This is what workers run."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, partial

import numpy as np

from nnverify import costs
from nnverify.analyses.polynomial.methods import Method
from nnverify.analyses.robustness import bounding, branching, relaxing
from nnverify.analyses.robustness.attacking import attack
from nnverify.analyses.robustness.query import Query
from nnverify.analyses.robustness.tightening import all_tighter_ranges, tighter_ranges, tighter_ranges_by_slopes
from nnverify.arrays import Array
from nnverify.certificates.claims.label_sets import LabelSet
from nnverify.certificates.claims.robustness import Label, lipschitz_limits
from nnverify.certificates.claims.tolerances import Near
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.regions import Clip, Region
from nnverify.pop.relaxations.shor import Shor
from nnverify.readers.data.features import Features, region_of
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
_DENSE_GAIN = 4  # linear ranges for the dense layers alone seldom shrink a gap by more than this factor
_DENSE_TRIAL = costs.seconds(0.05)  # past this, they cost more than those of the convolutions would add
_ATTACK_WORK = costs.seconds(8)  # the most for one attack; only a very large network comes near it
STOPPED = "the time limit left some inputs undecided; a longer --timeout may decide them"
_TOO_LARGE = (
    "some inputs stay undecided because the network is too large: linear bounds on its neurons would take too long, so "
    "only intervals and attacks were tried"
)
_UNPROVED_ATTACK = (
    "an attack changed the prediction at some undecided inputs, but the rounding in so deep a network is too large "
    "for that to be proved"
)
Goal = Label | LabelSet | Near
_SEED_STRIDE = 1_000_003  # a prime, so that each seed and row has a stream of its own


class Order(Enum):
    """In which a step takes the open radii."""

    ALL = "every one, from the least"
    RISING = "from the least, while the step certifies"
    FALLING = "from the largest, since one proof serves all smaller ones"
    WHILE_FALSIFIED = "from the largest, while the step falsifies"

    def places(self, count: int) -> range:
        return range(count) if self in (Order.ALL, Order.RISING) else range(count)[::-1]

    def stops_after(self, verdict: str) -> bool:
        needed = {Order.RISING: CERTIFIED, Order.WHILE_FALSIFIED: FALSIFIED}
        return verdict != needed.get(self, verdict)


@dataclass(frozen=True)
class Step:
    """`name` goes into the report's column `method`, unless `run` returns a fuller one."""

    name: str
    run: Callable[[Query, Deadline], str | None]
    order: Order = Order.RISING
    needs_lines: bool = True  # whether it is left out on a network that is too large for linear ranges

    def applies(self, query: Query, deadline: Deadline) -> bool:
        return not (self.needs_lines and query.bounds.lower) or costs.affords_linear_ranges(query.size, deadline)


def plan(method: Method | str, solver: str, size: costs.Size, branches: bool) -> list[Step]:
    """The cheapest steps come first, and a time limit only adds steps at the end. So more time loses no result."""
    if method == "lipschitz":
        return []
    if method == Shor() and solver == "auto":
        return [Step("shor", partial(relaxing.semidefinite, cuts=False), Order.FALLING)]
    if not isinstance(method, str):
        return [Step("", lambda query, deadline: bounding.named(query, method, solver, deadline), Order.FALLING)]
    first = [Step("linear", bounding.intervals, Order.ALL, needs_lines=False), Step("linear", _dense_layers)]
    lines = [Step("linear", _all_but_last_pooling), Step("linear", bounding.linear)]
    if method == "linear":
        return [*first, *lines, Step("linear", _thorough_slopes)]
    quick_attack = attack_step(QUICK_ATTACK)
    if not costs.affords_linear_ranges(size, Deadline()):
        cheap = [quick_attack, *first, *lines]
    else:
        cheap = [*first, quick_attack, *lines] if costs.attacks_first(size) else [*first, *lines, quick_attack]
    steps = [
        *cheap,
        Step("linear", _quick_slopes),
        Step("range cuts", relaxing.semidefinite),
        attack_step(THOROUGH_ATTACK),
        Step("tighter ranges", _default_tightening),
        Step("branch and bound", branching.branch_on_near_misses),
    ]
    if not branches:
        return steps
    return [
        *steps,
        attack_step(STRONG_ATTACK, _ATTACK_TIME),
        Step("tighter ranges", _timed_tightening),
        Step("branch and bound", _branch),
    ]


def _dense_layers(query: Query, deadline: Deadline) -> None:
    """In a small image network, they have most of the gap that intervals leave, and few neurons."""
    size = query.size
    rows = sum(count for count, layer in zip(size.unstable, query.layers) if _is_dense(layer))
    is_near = all(group.bound - group.attained < -_DENSE_GAIN * group.attained for group in query.open)
    if size.is_convolutional and is_near and rows * costs.round_trip(size) < _DENSE_TRIAL:
        bounding.partly_linear(_is_dense, query, deadline)


def _is_dense(layer: Affine) -> bool:
    return not all(weight.is_sparse for weight in layer.weights.values())


def _all_but_last_pooling(query: Query, deadline: Deadline) -> None:
    """The ranges of its players give a pooling fair ones for nothing, unless a convolution follows."""
    if players := [layer.selection.source for layer in query.layers if layer.selection]:
        bounding.partly_linear(lambda own: not own.selection or own.selection.source < max(players), query, deadline)


def attack_step(settings: Attack, time_share: float = 1.0) -> Step:
    def run(query: Query, deadline: Deadline) -> None:
        attack(query, settings.within(costs.attack_points(query.size, _ATTACK_WORK)), deadline.share(time_share))

    return Step("attack", run, Order.WHILE_FALSIFIED, needs_lines=False)


def _quick_slopes(query: Query, deadline: Deadline) -> None:
    if costs.tunes_slopes_first(query.size):
        bounding.optimised_slopes(query, _QUICK_SLOPES, deadline)


def _thorough_slopes(query: Query, deadline: Deadline) -> None:
    bounding.optimised_slopes(query, _THOROUGH_SLOPES, deadline)


def _default_tightening(query: Query, deadline: Deadline) -> None:
    if query.size.is_smooth:
        tighter_ranges_by_slopes(query, costs.DEFAULT_TIGHTENING, deadline)
        _thorough_slopes(query, deadline)
    else:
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
    goal: Goal
    rivals: Array  # upper bounds on the goal's rows at the point, such as each rival's lead
    earlier: Record | None = None  # what a shorter timeout has found

    @property
    def is_sharp(self) -> bool:
        """Whether rounding is small enough to prove that the point itself meets its goal."""
        return bool(np.all(self.rivals < 0))


@dataclass(frozen=True, kw_only=True)
class Certifier:
    """All that is the same for every input. `radii` rise, and `constants` bound the margins' Lipschitz constants."""

    network: Network
    radii: tuple[float, ...]
    euclidean: bool
    clip: Clip | None
    constants: Array
    features: Features | None = None
    method: Method | str = "auto"
    solver: str = "auto"
    timeout: float | None = None
    seed: int = 0
    branches: bool = True  # whether the rest of a timeout goes to branch and bound
    _by_label: dict[Label, tuple[list[Affine], Passes]] = field(default_factory=dict, compare=False)

    def limits(self, task: Task, radius: float) -> Array:
        if not isinstance(task.goal, Label):
            return np.full(len(task.rivals), np.inf)
        reach = self.features.longest(radius) if self.features else radius
        return lipschitz_limits(self.constants, task.goal.label, task.rivals, reach)

    def by_constants(self, task: Task, radii: tuple[float, ...] = ()) -> Record:
        verdicts = []
        for radius in radii or self.radii:
            margin = -float(self.limits(task, radius).max())
            verdicts.append(Verdict(CERTIFIED, "lipschitz") if margin > 0 else Verdict())
            verdicts[-1].raise_margin(margin)
        return Record(task.index, verdicts)

    def __call__(self, task: Task) -> Record:
        return self.decided(task, self.radii, self.steps(), Deadline(self.timeout))

    def steps(self) -> list[Step]:
        return plan(self.method, self.solver, self._size, self.branches and self.timeout is not None)

    def decided(self, task: Task, radii: tuple[float, ...], steps: list[Step], deadline: Deadline) -> Record:
        record = copy.deepcopy(task.earlier) or self.by_constants(task, radii)
        queries = dict[int, Query]()
        with one_thread():
            for step in steps:
                for k in step.order.places(len(radii)):
                    if record.verdicts[k].verdict != UNDECIDED or deadline.passed:
                        continue
                    if k not in queries:
                        queries[k] = self.query(task, radii[k])
                    if not step.applies(queries[k], deadline):
                        queries[k].notices.add(_TOO_LARGE)
                    elif step.order.stops_after(self._apply(step, task, queries[k], record, k, deadline)):
                        break
        undecided = (query for k, query in queries.items() if record.verdicts[k].verdict == UNDECIDED)
        stopped = [STOPPED] if deadline.passed and record.has(UNDECIDED) else []
        record.notices = (*sorted({notice for query in undecided for notice in query.notices}), *stopped)
        return record

    @cached_property
    def _size(self) -> costs.Size:
        return costs.Size.of(self.network.layers[:-1], self.network.input_size)

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.network.layers, self.network.input_size)

    def _layers(self, task: Task) -> tuple[Layers, Passes]:
        """Those of a label are kept, since many inputs share them."""
        if isinstance(task.goal, Label) and task.goal in self._by_label:
            layers, passes = self._by_label[task.goal]
        else:
            layers = task.goal.layers(self.network)
            passes = self._passes.with_output(layers[-1])
        if isinstance(task.goal, Label):
            self._by_label[task.goal] = layers, passes
        if self.features and self.features.is_in_steps(self.euclidean):
            on_steps = self.features.layers(layers, task.point, self.euclidean)
            return on_steps, Passes(on_steps, self.network.input_size)
        return layers, passes

    def query(self, task: Task, radius: float) -> Query:
        region = region_of(task.point, radius, self.euclidean, self.clip, self.features)
        groups = list(np.arange(len(task.rivals))[:, None])
        judge = partial(self._judge, region, task, radius)
        query = Query(*self._layers(task), region, groups, judge, self.seed * _SEED_STRIDE + task.index)
        leads = task.rivals if task.is_sharp else np.minimum(task.rivals, self._leads(task, query))
        for group, limit, lead in zip(query.groups, self.limits(task, radius).tolist(), leads.tolist()):
            group.bound, group.attained = limit, lead
        return query

    def _leads(self, task: Task, query: Query) -> Array:
        """At the point, in floating point."""
        is_in_steps = self.features and self.features.is_in_steps(self.euclidean)
        with np.errstate(all="ignore"):
            return query.passes.forward((0 * task.point if is_in_steps else task.point)[None])[-1][0]

    def _judge(self, region: Region, task: Task, radius: float, point: Array) -> Array | None:
        if not (task.is_sharp or costs.affords_linear_ranges(self._size, Deadline())):
            return None  # rounding hides even the point's own class, and only intervals could tell
        if (features := self.features) is None:
            witness = region.representable(point, self.network.input_type)
        else:
            # The model's type may not hold a feature that is fixed, so the point stays in double precision.
            is_in_steps = features.is_in_steps(self.euclidean)
            steps = point if is_in_steps else (point - task.point) / np.where(features.scales > 0, features.scales, 1)
            witness = features.input_at(steps, task.point)
            witness = witness if features.distance(task.point, witness, self.euclidean) <= radius else None
        return witness if witness is not None and task.goal.is_missed_at(self.network, witness) else None

    def _apply(self, step: Step, task: Task, query: Query, record: Record, k: int, deadline: Deadline) -> str:
        """Run a step at radius k. A proof carries over to smaller radii, and a witness to larger ones."""
        began = time.monotonic()
        name = step.run(query, deadline) or step.name
        record.verdicts[k].seconds += time.monotonic() - began
        for entry in record.verdicts[: k + 1]:
            entry.raise_margin(-max(group.bound for group in query.groups))
        if query.witness is None and any(group.attained > 0 for group in query.groups) and not task.is_sharp:
            query.notices.add(_UNPROVED_ATTACK)
        if query.witness is not None:
            narrow = query.witness.astype(self.network.input_type)
            record.witness = narrow if np.array_equal(narrow, query.witness) else query.witness
            record.settle(slice(k, None), FALSIFIED, "attack")
        elif query.is_refuted:
            record.proof = PackedRefutation.of(query.refutation())
            record.settle(slice(k + 1), CERTIFIED, name)
        return record.verdicts[k].verdict
