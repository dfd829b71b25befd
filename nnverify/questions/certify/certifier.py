"""Follow the plan of `certify` for one input at every radius. This is what workers run."""

import copy
import threading
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.robustness import Label, lipschitz_limits
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.norms import Norm
from nnverify.network.regions import Clip, Region
from nnverify.prover.attacks.moves import representable
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.prover.plans.rows import certify_plan
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, Taken, run_on_queries
from nnverify.prover.settings import Settings
from nnverify.readers.data.feature_regions import Features, region_of
from nnverify.runs.records import CERTIFIED, FALSIFIED, UNDECIDED, PackedProof, Record, Verdict
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.spec.label_sets import LabelSet
from nnverify.spec.tolerances import Near

STOPPED = "the time limit left some inputs undecided; a longer timeout may decide them"
_UNPROVED_ATTACK = (
    "an attack changed the prediction at some undecided inputs, but the rounding in so deep a network is too large "
    "for that to be proved"
)
Goal = Label | LabelSet | Near
_SEED_STRIDE = 1_000_003  # a prime, so that each seed and row has a stream of its own


@dataclass(frozen=True)
class Task:
    """One input, as a worker gets it."""

    index: int
    point: Array
    goal: Goal
    row_bounds: Array  # upper bounds on the goal's rows at the point, such as the negative margins
    earlier: Record | None = None  # what a shorter timeout has found

    @property
    def is_sharp(self) -> bool:
        """Whether rounding is small enough to prove that the point itself meets its goal."""
        return bool(np.all(self.row_bounds < 0))


class _PerThreadLock(threading.local):
    """A lock for each calling thread. Without it, steps that overrun their time limits would pile up in memory."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _PerThreadLock, ()


@dataclass(frozen=True, kw_only=True)
class Certifier:
    """Decides one input at a time, and holds all that is the same for every input.

    `radii` rise, and `constants` bound the margins' Lipschitz constants.
    """

    network: Network
    radii: tuple[float, ...]
    norm: Norm
    clip: Clip | None
    constants: Array
    settings: Settings
    features: Features | None = None
    _by_label: dict[Label, tuple[list[Affine], Passes]] = field(default_factory=dict, compare=False)
    _per_thread: _PerThreadLock = field(default_factory=_PerThreadLock, compare=False)

    def limits(self, task: Task, radius: float) -> Array:
        """Return upper bounds on the goal's rows within the radius, from the global Lipschitz constants."""
        if not isinstance(task.goal, Label):
            return np.full(len(task.row_bounds), np.inf)
        reach = self.features.longest(radius) if self.features else radius
        return lipschitz_limits(self.constants, task.goal.label, task.row_bounds, reach)

    def by_constants(self, task: Task, radii: tuple[float, ...] = ()) -> Record:
        """Return the verdicts that follow from the global Lipschitz constants alone."""
        verdicts = []
        for radius in radii or self.radii:
            margin = -float(self.limits(task, radius).max())
            verdicts.append(Verdict(CERTIFIED, "lipschitz") if margin > 0 else Verdict())
            verdicts[-1].raise_margin(margin)
        return Record(task.index, verdicts)

    def __call__(self, task: Task) -> Record:
        return self.decided(task, self.radii, self.steps(), Deadline(self.settings.timeout))

    def steps(self) -> list[PlanStep[Query]]:
        return certify_plan(self.settings, self.size)

    def decided(self, task: Task, radii: tuple[float, ...], steps: list[PlanStep[Query]], deadline: Deadline) -> Record:
        """Run the steps on the radii that are undecided, and return the input's record."""
        record = copy.deepcopy(task.earlier) or self.by_constants(task, radii)

        def work() -> Record:
            with lock, one_thread(), np.errstate(all="ignore"):
                self.improve(record, task, radii, steps, deadline)
            return record

        lock = self._per_thread.lock
        found = deadline.held(work, give_up=lambda: copy.deepcopy(record)) if deadline.is_set else work()
        if deadline.passed and found.has(UNDECIDED) and STOPPED not in found.notices:
            found.notices = (*found.notices, STOPPED)
        return found

    def improve(
        self, record: Record, task: Task, radii: tuple[float, ...], steps: list[PlanStep[Query]], deadline: Deadline
    ) -> None:
        """Do the work of `decided`, and put each finding into the record at once."""
        queries = dict[int, Query]()
        undecided = [k for k, entry in enumerate(record.verdicts) if entry.verdict == UNDECIDED]
        for k, taken in run_on_queries(steps, undecided, lambda k: self.query(task, radii[k]), deadline):
            queries[k] = taken.subject
            self._note(taken, task, record, k)
        left = (query for k, query in queries.items() if record.verdicts[k].verdict == UNDECIDED)
        record.notices = tuple(sorted({notice for query in left for notice in query.notices}))

    def seed_of(self, task: Task) -> int:
        return self.settings.seed * _SEED_STRIDE + task.index

    def stored(self, witness: Array) -> Array:
        """Return a witness in the model's own type, if that holds it."""
        narrow = witness.astype(self.network._stored_type)
        return narrow if np.array_equal(narrow, witness) else witness

    @cached_property
    def size(self) -> costs.NetworkSize:
        return costs.NetworkSize.of(self.network.layers[:-1], self.network.input_size)

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.network.layers, self.network.input_size)

    def layers_of(self, task: Task) -> tuple[Layers, Passes]:
        """Return the layers that end in the goal's rows, and their passes. Those of a label are cached."""
        if isinstance(task.goal, Label) and task.goal in self._by_label:
            layers, passes = self._by_label[task.goal]
        else:
            layers = task.goal.layers(self.network)
            passes = self._passes.with_output(layers[-1])
        if isinstance(task.goal, Label):
            self._by_label[task.goal] = layers, passes
        if self.features and self.features.is_in_steps(self.norm):
            on_steps = self.features.layers(layers, task.point, self.norm)
            return on_steps, Passes(on_steps, self.network.input_size)
        return layers, passes

    def query(self, task: Task, radius: float) -> Query:
        """Return the query for one input and radius, with a group for each row of its goal."""
        region = region_of(task.point, radius, self.norm, self.clip, self.features)
        if not (self.features and self.features.is_in_steps(self.norm)):
            region = Discrete.of(self.network).searched(region)
        groups = list(np.arange(len(task.row_bounds))[:, None])
        judge = partial(self._judge, region, task, radius)
        query = Query(*self.layers_of(task), region, groups, judge, self.seed_of(task))
        query.title = f"row {task.index}, radius {radius:g}"
        values = task.row_bounds if task.is_sharp else np.minimum(task.row_bounds, self._rows_at_point(task, query))
        for group, limit, value in zip(query.groups, self.limits(task, radius).tolist(), values.tolist()):
            group.bound, group.attained = limit, value
        return query

    def _rows_at_point(self, task: Task, query: Query) -> Array:
        """Return the goal's rows at the point, in floating point."""
        is_in_steps = self.features and self.features.is_in_steps(self.norm)
        with np.errstate(all="ignore"):
            return query.passes.forward((0 * task.point if is_in_steps else task.point)[None])[-1][0]

    def _judge(self, region: Region, task: Task, radius: float, point: Array) -> Array | None:
        """Return a proved counterexample near this point of the search, or None."""
        if (features := self.features) is None:
            witness = representable(region, point, self.network.input_type)
        else:
            # The model's type may not hold a feature that is fixed, so the point stays in double precision.
            is_in_steps = features.is_in_steps(self.norm)
            steps = point if is_in_steps else (point - task.point) / np.where(features.scales > 0, features.scales, 1)
            witness = features.input_at(steps, task.point)
            witness = Discrete.of(self.network).nearest(witness, *self._row_ends(task.point, radius))
            witness = witness if features.distance(task.point, witness, self.norm) <= radius else None
        return witness if witness is not None and task.goal.is_missed_at(self.network, witness) else None

    def _row_ends(self, point: Array, radius: float) -> tuple[Array, Array]:
        """Return the box that the features allow around a point, whatever the length of a step."""
        assert self.features is not None
        is_free = self.features.is_free(radius, self.norm)
        ends = (np.where(is_free, end, point) for end in (self.features.lower, self.features.upper))
        return Discrete.of(self.network).narrowed(*ends)

    def _note(self, taken: Taken[Query], task: Task, record: Record, k: int) -> None:
        """Record what a step has found at radius k.

        A proof carries over to smaller radii, and a witness to larger ones.
        """
        query = taken.subject
        record.verdicts[k].seconds += taken.seconds
        for entry in record.verdicts[: k + 1]:
            entry.raise_margin(-query.highest_bound)
        # More bits do not help a deep network with smooth activations.
        if query.witness is None and query.highest_attained > 0 and not task.is_sharp:
            query.notices.add(_UNPROVED_ATTACK)
        if query.witness is not None:
            record.witness = self.stored(query.witness)
            record.settle(slice(k, None), FALSIFIED, "attack")
        elif query.is_refuted:
            record.proof = PackedProof.of(query.refutation())
            record.settle(slice(k + 1), CERTIFIED, taken.name)
