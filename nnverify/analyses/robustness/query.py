"""One region and some groups of outputs: is there an input at which all of a group are non-negative?

`certify` and `verify` both ask this, and differ in which steps they take and in what order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify.analyses.polynomial.methods import Method, run_method
from nnverify.analyses.tightening import presolve
from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.refutation import mixture_system
from nnverify.formulations.robustness import robustness_problem
from nnverify.network.regions import Region
from nnverify.proof.condense import ReluSystem
from nnverify.proof.layers import Affine, Layers
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.trees import Slopes, mixed, slope_bounds
from nnverify.resources import Deadline
from nnverify.search import attacks
from nnverify.search.branching.linear_nodes import FEW_INPUTS, Branching, Tree, branch_with_relaxations
from nnverify.search.points.feasible import PointSearch
from nnverify.search.semidefinite import is_affordable, negative_rows
from nnverify.search.slopes import tune, usual_slopes
from nnverify.solvers.passes import Passes

# Given a promising input: the witness that it leads to, or None if it is none.
Judge = Callable[[Array], Array | None]
_LINEAR_FIRST_SECONDS = 8


class Query:
    """`limits` are proved upper bounds per group; a negative one refutes it, and then has `evidence`."""

    def __init__(
        self, layers: Layers, passes: Passes, region: Region, groups: Sequence[Array], judge: Judge, seed: int
    ) -> None:
        self.layers, self.passes, self.region, self.groups, self.judge = layers, passes, region, groups, judge
        self.random = np.random.default_rng(seed)
        self.members = np.zeros((len(groups), layers[-1].size), bool)
        for mask, rows in zip(self.members, groups):
            mask[rows] = True
        self.limits, self.attained = np.full(len(groups), np.inf), np.full(len(groups), -np.inf)
        self.evidence: dict[int, Evidence] = {}
        self.presolves: list[list[Evidence]] = []  # each piece of evidence names the one that it rests on
        self.witness: Array | None = None
        self.bounds: NeuronBounds
        self._slopes: dict[int, Slopes] = {}
        self._linear: dict[int, float] = {}
        self._relaxed: dict[int, float] = {}

    @property
    def open(self) -> list[int]:
        """The groups still in doubt, the likeliest to hold first. None once there is a witness."""
        groups = np.flatnonzero(~(self.limits < 0)) if self.witness is None else np.zeros(0, int)
        return groups[np.lexsort((-self.limits[groups], -self.attained[groups]))].tolist()

    @property
    def refuted(self) -> bool:
        return bool(np.all(self.limits < 0))

    @property
    def is_close(self) -> bool:
        """Whether the semidefinite bounds that failed missed by little, compared with their distance from the
        attacks.
        """
        failed = [group for group in self.open if group in self._relaxed]
        return bool(failed) and all(3 * self._relaxed[group] < -self.attained[group] < np.inf for group in failed)

    def _rows(self, group: int) -> Affine:
        return self.layers[-1][self.groups[group]]

    def _take(self, group: int, limit: float, evidence: Evidence) -> None:
        if limit < self.limits[group]:
            self.limits[group] = limit
            if limit < 0:
                self.evidence[group] = evidence | {"presolve": len(self.presolves) - 1}

    def _mixtures(self, groups: list[int]) -> Array:
        """Over all rows, the weights that suit each group best so far."""
        mixtures = self.members[groups] / np.maximum(self.members[groups].sum(axis=1, keepdims=True), 1)
        for mixture, group in zip(mixtures, groups):
            if group in self._slopes:
                mixture[self.groups[group]] = self._slopes[group].mixtures[0]
        return mixtures

    def linear(self, deadline: Deadline, effort: float = 0.0, backward: bool = True, decide: bool = True) -> None:
        """Find the ranges of the neurons anew, and if `decide`, bound each row."""
        self.bounds, record = presolve(self.layers, self.region.outer, deadline if backward else Deadline(0), effort)
        self.presolves.append(record)
        with np.errstate(all="ignore"):
            limits = self.bounds.maximum(self.layers[-1])
        for group in self.open if decide or not self.bounds.phases().count else ():
            self._take(group, limits[self.groups[group]].min(initial=np.inf), {"kind": "linear"})

    def optimised(self, deadline: Deadline, steps: int = 15) -> None:
        """Linear bounds with optimised slopes."""
        singles = [group for group in self.open if len(self.groups[group]) == 1]
        for groups in [singles] * bool(singles) + [[group] for group in self.open if len(self.groups[group]) > 1]:
            if deadline.passed:
                return
            rows = self.layers[-1][np.concatenate([self.groups[group] for group in groups])]
            start = usual_slopes(
                self.bounds, np.eye(len(groups)) if groups is singles else np.full((1, rows.size), 1 / rows.size)
            )
            tuned = tune(self.bounds, rows, start, steps, deadline, mix=groups is not singles, goal=0.0)
            for k, (group, limit) in enumerate(zip(groups, slope_bounds(self.bounds, rows, tuned.slopes))):
                own = tuned.slopes[k : k + 1]
                self._slopes[group], self._linear[group] = (
                    replace(own, mixtures=np.ones((1, 1))) if groups is singles else own,
                    limit,
                )
                self._take(group, limit, {"kind": "slopes", **vars(self._slopes[group])})

    def attack(self, deadline: Deadline, restarts: int, steps: int, samples: int = 0, most: int | None = None) -> None:
        """On the `most` likely groups, from the best of some random samples if any."""
        if groups := self.open[:most]:
            members = self.members[groups]
            if samples:
                starts = attacks.best_samples(
                    self.passes, self.region, members, max(samples, restarts), restarts, self.random
                )
            else:
                starts = attacks.random_points(self.region, len(groups) * restarts, self.random)
                starts[::restarts] = (starts[::restarts] + 3 * self.region.middle) / 4
            self._climb(np.repeat(groups, restarts), starts, steps, deadline, 0.5)

    def _climb(self, groups: Array, starts: Array, steps: int, deadline: Deadline, first_step: float) -> None:
        points, values = attacks.climb(
            self.passes, self.region, self.members[groups], starts, steps, deadline, first_step
        )
        np.maximum.at(self.attained, groups, values)
        self._judge(points, values)

    def _judge(self, points: Array, values: Array) -> None:
        slack = 1e-6 * np.abs(self.passes.layers[-1].bias).max(initial=0) + 1e-9
        for k in np.argsort(-values)[:3]:
            if self.witness is None and values[k] >= -slack:
                self.witness = self.judge(points[k])

    def _visit(self, group: int, points: Array, deadline: Deadline) -> bool:
        """Try inputs that a bound points to; climb from them if they are the best so far."""
        points = self.region.project(np.nan_to_num(points))
        values = self.passes.forward(points)[-1][:, self.groups[group]].min(axis=1)
        self._judge(points, values)
        if self.witness is None and (values.max() > self.attained[group] or self.random.random() < 0.05):
            best = np.argsort(-values)[:4]
            self._climb(np.full(len(best), group), points[best], 25, deadline, 10 ** self.random.uniform(-2, -0.7))
        return self.witness is not None

    def _input_at(self, scaled: Array) -> Array:
        offset, scale = self.region.outer.enclosure()
        point = offset.copy()
        point[scale > 0] += scale[scale > 0] * scaled[: np.count_nonzero(scale)]
        return point

    def semidefinite(self, deadline: Deadline, until_failure: bool) -> None:
        counts = [int(mask.sum()) for mask in self.bounds.phases().unstable]
        if not (groups := self.open) or not is_affordable(self.region.size, counts, min(deadline.remaining / 3, 30)):
            return
        mixtures = self._mixtures(groups)
        system = ReluSystem.of(self.bounds, mixed(self.layers[-1], mixtures))
        for row, found in negative_rows(system, deadline):
            group = groups[row]
            self._relaxed[group] = min(found.bound, found.estimate)
            self._take(
                group,
                found.bound,
                {"kind": "relaxation", "mixture": mixtures[row, self.groups[group]], "multipliers": found.multipliers},
            )
            if not found.bound < 0:
                starts = self._input_at(found.mean) + 0.3 * (
                    attacks.random_points(self.region, 4, self.random) - self.region.middle
                )
                self._climb(np.full(len(starts), group), starts, 25, deadline, 0.3)
            if deadline.passed or self.witness is not None or (until_failure and not found.bound < 0):
                return

    def named(self, method: Method, solver: str, deadline: Deadline) -> str:
        """Bound each single row by this relaxation, until one fails. Returns its full name."""
        name = ""
        for group in self.open:
            if deadline.passed or self.witness is not None:
                break
            problem = robustness_problem(mixture_system(self.bounds, self._rows(group), np.ones(1)))
            points = PointSearch(problem)
            answer = run_method(problem, method, solver, deadline, 0, points)
            name = answer.name
            self._take(group, answer.bound, answer.evidence | {"mixture": np.ones(1)})
            if not answer.bound < 0:
                if len(points.point):
                    self._visit(group, self._input_at(points.point)[None], deadline)
                break
        return name

    def branch(self, group: int, deadline: Deadline) -> None:
        rows, domain = self._rows(group), self.region.outer
        start = self._slopes.get(group) or usual_slopes(self.bounds, np.full((1, rows.size), 1 / rows.size))

        def visit(points: Array) -> bool:
            return self._visit(group, points, deadline)

        def linear(until: Deadline) -> Tree | None:
            search = Branching(self.bounds, rows, visit, until, on_inputs)
            return search.tree if search.run(start) else None

        on_inputs = domain.center is None and domain.free <= FEW_INPUTS
        # A semidefinite node costs as much as hundreds of linear ones, so it has to close most of the gap.
        floor, relaxed = self.attained[group], self._relaxed.get(group, np.inf)
        phases = self.bounds.phases()
        searches: list[Callable[[], Tree | None]] = [partial(linear, deadline)]
        if not on_inputs and relaxed - floor < 0.3 * (self._linear.get(group, np.inf) - floor) and phases.count > 30:
            searches.insert(0, partial(branch_with_relaxations, self.bounds, rows, start.mixtures[0], visit, deadline))
            if phases.is_deep:  # where its nodes are dearest
                searches.insert(0, partial(linear, Deadline(min(0.6 * deadline.remaining, _LINEAR_FIRST_SECONDS))))
        for search in searches:
            if self.witness is None and not deadline.passed and (tree := search()) is not None:
                return self._take(group, tree.highest, tree.evidence())
