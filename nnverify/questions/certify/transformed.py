"""Decide one image under transformations. This is what workers run in the place of a plain `Certifier`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_down, rounded_up
from nnverify.network.regions import Region
from nnverify.prover.bab.transformations import Aim, TransformationSearch
from nnverify.prover.plans.rows import certify_plan
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, run_plan
from nnverify.questions.certify.certifier import Certifier, Task
from nnverify.runs.records import CERTIFIED, CLOSE_RADII, FALSIFIED, UNDECIDED, PackedProof, Record, Verdict
from nnverify.spec.transformations.bounds import ImageBounds
from nnverify.spec.transformations.images import Images, limits_of
from nnverify.spec.transformations.parameters import KINDS, Transformation

_METHOD = "input splitting"
_CURVE_STEP = 0.04  # of the size: so near its counterexample is a falsified image still proved, for the report's curve
_DIGITS, _PRECISION = 4, 0.7 * CLOSE_RADII  # of a largest size. The rest of the gap is left for its rounding.
_SAMPLES = 64  # for a size or a radius that is only attacked
_HULLS, _HULLS_OF_A_TRY = 200, 24  # of one search without a time limit, and of each among many for the largest radius
_LAST_TRY_TIME = 0.5  # of the time left


@dataclass(frozen=True, kw_only=True)
class TransformationCertifier(Certifier):
    """The `radii` are those of the noise. There are none if the largest size of a transformation is searched."""

    transformation: Transformation

    def limits(self, task: Task, radius: float) -> Array:
        """Return no bounds, since the Lipschitz constants know nothing of the transformation, even at radius zero."""
        return np.full(len(task.row_bounds), np.inf)

    def __call__(self, task: Task) -> Record:
        if self.transformation.searched and task.earlier is None:
            task = replace(task, earlier=Record(task.index, [Verdict(), Verdict()], radii=(0.0, math.inf)))
        return super().__call__(task)

    def improve(
        self, record: Record, task: Task, radii: tuple[float, ...], steps: list[PlanStep[Query]], deadline: Deadline
    ) -> None:
        if self.transformation.searched == "patch":
            self._largest_patch(record, task, deadline)
        elif self.transformation.searched:
            self._largest_size(record, task, deadline)
        else:
            has_failed = all(step.method == "attack" for step in steps)
            for k, radius in enumerate(radii):
                if record.verdicts[k].verdict == UNDECIDED:
                    self._at_radius(record, task, k, radius, has_failed, deadline)
                    has_failed |= record.verdicts[k].verdict == UNDECIDED

    def _at_radius(
        self, record: Record, task: Task, k: int, radius: float, only_attacks: bool, deadline: Deadline
    ) -> None:
        has_curve = len(self.radii) == 1 and not self.transformation.side
        step = _CURVE_STEP if has_curve else math.inf
        with record.verdicts[k].timed():
            search = self._search(task, self.transformation, radius, lambda share: share - step, only_attacks, deadline)
        if search.witness is not None:
            self._keep_witness(record, search)
            record.settle(slice(k, None), FALSIFIED, "attack")
        elif search.proved_share == math.inf:
            record.proof = PackedProof.of(search.evidence())
            record.verdicts[k].raise_margin(-float(search.highest[0]))
            record.settle(slice(k + 1), CERTIFIED, _METHOD)
        if has_curve:
            record.shares = min(search.proved_share, 1.0), search.witness.share if search.witness else math.inf

    def _largest_size(self, record: Record, task: Task, deadline: Deadline) -> None:
        whole = self.transformation
        with record.verdicts[0].timed():
            search = self._search(task, whole, whole.noise, lambda share: share / (1 + _PRECISION), False, deadline)
        largest = whole.sized[0].high
        # A box that only touches the claimed one is checked too, so the size stays below the first open box.
        proved = min(largest, float(rounded_down(search.proved_share * largest * (1 - _PRECISION / 100), _DIGITS)))
        attacked = float(rounded_up(search.witness.share * largest, _DIGITS)) if search.witness else math.inf
        self._keep_sizes(record, search, proved, min(attacked, largest) if search.witness else attacked)

    def _largest_patch(self, record: Record, task: Task, deadline: Deadline) -> None:
        """Prove ever larger patches, and after the first that fails, attack ever larger ones."""
        for side in range(int(record.bracket[0]) + 1, self.transformation.side + 1):
            if side < record.bracket[1] and not deadline.passed:
                only_attacks = side > record.bracket[0] + 1
                with record.verdicts[0].timed():
                    search = self._search(task, *self.transformation.at(side), lambda _: 0, only_attacks, deadline)
                proved = side if search.proved_share == math.inf else 0
                self._keep_sizes(record, search, float(proved), float(side) if search.witness else math.inf)

    def _keep_sizes(self, record: Record, search: TransformationSearch, proved: float, attacked: float) -> None:
        if proved > record.bracket[0]:
            record.verdicts[0] = Verdict(CERTIFIED, _METHOD, -float(search.highest[0]), record.verdicts[0].seconds)
            record.proof, record.radii = PackedProof.of(search.evidence()), (proved, record.bracket[1])
        if attacked < record.bracket[1]:
            self._keep_witness(record, search)
            record.verdicts[1], record.radii = Verdict(FALSIFIED, "attack"), (record.bracket[0], attacked)

    def _keep_witness(self, record: Record, search: TransformationSearch) -> None:
        assert search.witness is not None
        record.witness, record.parameters = self.stored(search.witness.image), tuple(search.witness.parameters.tolist())

    def _search(
        self,
        task: Task,
        transformation: Transformation,
        radius: float,
        enough: Callable[[float], float],
        only_attacks: bool,
        deadline: Deadline,
    ) -> TransformationSearch:
        """Run a search, and return it. After a witness with the share w, it proves the share `enough(w)`."""
        (layers, passes), seed = self.layers_of(task), self.seed_of(task)
        limits = limits_of(self.clip, self.features, len(task.point))
        images = Images(transformation, task.point, limits, radius, self.norm == "2")

        def judge(image: Array) -> Array | None:
            # Half precision is too coarse to count as the same image.
            rounded = image.astype(np.promote_types(self.network._stored_type, np.float32)).astype(float)
            return rounded if task.goal.is_missed_at(self.network, rounded) else None

        def decide(region: Region, is_last: bool) -> Query:
            query = Query(layers, passes, region, list(np.arange(layers[-1].size)[:, None]), region.project, seed)
            query.title = f"row {task.index}, a hull"
            steps = self.steps() if is_last else certify_plan(replace(self.settings, timeout=None), self.size)
            run_plan(steps, query, deadline.share(_LAST_TRY_TIME))
            return query

        sized = [transformation.axes[name] for part in transformation.sized for name in KINDS[part.name].parameters]
        hulls = _HULLS if self.radii or self.transformation.searched else _HULLS_OF_A_TRY
        aim = Aim(np.isin(np.arange(images.root.lower.shape[1]), sized), enough, hulls)
        search = TransformationSearch(ImageBounds(layers, images), passes, aim, judge, decide, deadline)
        if only_attacks:
            search.sample(_SAMPLES, np.random.default_rng(seed))
        else:
            search.finish(np.random.default_rng(seed))
        return search
