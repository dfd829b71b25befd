"""Which methods bound the targets of one Lipschitz claim, and in which order."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from nnverify.analyses.lipschitz import free_patterns
from nnverify.analyses.lipschitz.implications import Implications, implication_layer, implication_work
from nnverify.analyses.lipschitz.narrowing import CLOSED, FEW_INPUTS, narrow
from nnverify.analyses.polynomial.bounding import Outcome, bound_adaptively, bound_problem
from nnverify.analyses.polynomial.methods import Method, base_relaxation, run_method
from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence, conic_evidence
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.formulations.lipschitz import region_variables
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.resources import Deadline, fits_in_memory, require_memory
from nnverify.search.points.feasible import PointSearch, sampled_points
from nnverify.search.steep_inputs import SteepSearch

Progress = Callable[[str], None]
_OWN_PROOFS = 4e11  # the work up to which each target gets multipliers of its own
_ANY_PROOF = 6e12  # and up to which there is a semidefinite bound at all, without a timeout
_SEARCH_WORK, _IMPLICATION_WORK = 1e11, 3e10
_WORK_PER_SECOND = 2e10
_NODES_BY_DEFAULT = 200


@dataclass
class Best:
    """The least proved bound of a target so far."""

    upper: float
    method: str
    evidence: Evidence
    seconds: float = 0.0
    estimate: float | None = None
    shared: list[int] = field(default_factory=list)  # the targets that the evidence proves together


class Bounding:
    def __init__(
        self, claim: Steepness, search: SteepSearch | None, deadline: Deadline, seed: int, progress: Progress
    ) -> None:
        self.claim, self.search, self.deadline, self.seed, self.progress = (claim, search, deadline, seed, progress)
        self.all = list(range(claim.targets))
        self.notices: list[str] = []
        self.starts: list[tuple[Array, Array]] = []  # for the search: points and their targets
        self.best = [Best(float(bound), "product", {"kind": "product"}) for bound in claim.proved({"kind": "product"})]

    def _take(self, target: int, bound: float, method: str, evidence: Evidence, shared: bool = False) -> None:
        best = self.best[target]
        if bound < best.upper:
            best.upper, best.method, best.evidence, best.shared = (float(bound), method, evidence, self.all * shared)

    @contextmanager
    def _timed(self, targets: list[int], text: str) -> Iterator[None]:
        self.progress(text)
        began = time.monotonic()
        yield
        for target in targets:
            self.best[target].seconds += (time.monotonic() - began) / len(targets)

    def _open(self) -> list[int]:
        lower = np.zeros(len(self.all)) if self.search is None else self.search.slopes
        return [k for k in self.all if self.best[k].upper > lower[k] * (1 + CLOSED)]

    def _shares(self, deadline: Deadline) -> Iterator[tuple[int, Deadline]]:
        """The open targets, each with its part of the time."""
        targets = self._open()
        for done, target in enumerate(targets):
            if not deadline.passed:
                yield target, deadline.share(1 / (len(targets) - done))

    def absolute(self) -> None:
        for target, bound in enumerate(self.claim.proved({"kind": "absolute"})):
            self._take(target, bound, "absolute product", {"kind": "absolute"})

    def sweeps(self, required: bool) -> None:
        """Unless `required`, leave the cheaper bounds in place where the proof is too large."""
        claim, deadline = self.claim, self.deadline
        work, size = free_patterns.proof_work(claim), free_patterns.proof_bytes(claim)
        allowance = deadline.remaining * _WORK_PER_SECOND if deadline.is_set else _ANY_PROOF
        if required:
            require_memory(size, "Shor's relaxation of this network", "use the method auto or product")
        if deadline.passed:
            return
        if (not required and not fits_in_memory(size)) or (
            work > max(allowance, 1e9) and (deadline.is_set or not required)
        ):
            self.notices.append(
                f"a semidefinite bound would take about {size / 2**30:,.1f} GB and "
                f"{work / _WORK_PER_SECOND:,.0f} s a target, "
                "so a cheaper one is reported; give a smaller region or a longer --timeout"
            )
        elif (
            claim.targets > 1
            and not required
            and work * claim.targets > (allowance / 3 if deadline.is_set else _OWN_PROOFS)
        ):
            with self._timed(self.all, "sweeping, for all targets at once"), np.errstate(all="ignore"):
                sweeps = free_patterns.new_sweeps(claim, self.seed, shared=True)
                sweeps.run(int(np.clip(2e11 / free_patterns.sweep_work(claim), 60, 600)), deadline.share(0.4))
                evidence = free_patterns.gate_evidence(sweeps, 0)
                for target, bound in enumerate(claim.proved(evidence)):
                    self._take(target, bound, "shor, shared multipliers", evidence, shared=True)
        else:
            step = max(1, 30_000 // (claim.inputs + sum(layer.size for layer in claim.layers[:-1])))
            for start in range(0, claim.targets, step):
                if not deadline.passed:
                    self._sweep(self.all[start : start + step])

    def _sweep(self, targets: list[int]) -> None:
        claim = self.claim.only(targets)
        with self._timed(targets, f"sweeping, target {targets[0] + 1} of {len(self.all)}"), np.errstate(all="ignore"):
            sweeps = free_patterns.new_sweeps(claim, self.seed)
            for target, bound, evidence in zip(targets, *free_patterns.swept_bounds(claim, sweeps, self.deadline)):
                self._take(target, bound, "shor", evidence)
            if self.search is not None and claim.phases.count and not self.deadline.passed:
                count = int(np.clip(400 // len(self.all), 8, 200))
                patterns = sweeps.patterns(count, self.seed)[0].reshape(len(targets) * count, -1)
                points = self.search.realise(patterns, np.repeat(targets, count))
                self.starts.append((points[:: max(1, count // 8)], np.repeat(targets, count)[:: max(1, count // 8)]))

    def witnesses(self) -> None:
        search, targets = self.search, self._open()
        if search is None or not targets or not self.claim.phases.count:
            return
        with self._timed(targets, "searching for steep inputs"):
            budget = _SEARCH_WORK / (free_patterns.sweep_work(self.claim) / 6)  # in steps of one point
            count = int(np.clip(budget / 300 / len(targets), 1, 32))
            steps = int(np.clip(budget / (count * len(targets)), 20, 300))
            deadline = self.deadline.share(0.4)
            search.ascend(np.repeat(targets, count), None, steps, deadline)
            if self.starts:
                points, owners = (np.concatenate(parts) for parts in zip(*self.starts))
                keep = np.linspace(0, len(owners) - 1, min(len(owners), max(1, count * len(targets) // 3))).astype(int)
                search.ascend(owners[keep], points[keep], steps, deadline)
            search.polish(np.repeat(targets, max(1, count // 3)), steps // 3, deadline)

    def _conic(self, target: int, problem: Problem, outcome: Outcome, name: str) -> None:
        evidence = conic_evidence(outcome.relaxation, outcome.solution.multipliers)
        self._take(target, max(outcome.bound, 0.0), name, evidence | {"cubic": False})
        self._offer(target, problem, sampled_points(problem, outcome.relaxed, outcome.solution, 16, self.seed))

    def _offer(self, target: int, problem: Problem, points: Array) -> None:
        """Turn points of the problem into inputs for the search."""
        if self.search is None or self.claim.bounds is None or self.deadline.passed:
            return
        offset, scale = self.claim.bounds.domain.enclosure()
        inputs = np.tile(offset, (len(points), 1))
        inputs[:, scale > 0] += scale[scale > 0] * points[:, region_variables(problem)]
        self.search.ascend(np.full(len(points), target), inputs, 100, self.deadline.share(0.2))

    def _problem_size(self) -> tuple[int, bool]:
        """About the number of variables, and whether the unstable neurons lie in more than one layer."""
        claim = self.claim
        deep, tied = claim.phases.is_deep, claim.bounds is not None
        return claim.inputs * (1 + tied) + claim.phases.count * (1 + 2 * (deep and tied)), deep

    def tied(self, solver: str) -> None:
        """Compact HR-2, where a region ties the phases to the signs of the pre-activations."""
        size, deep = self._problem_size()
        seconds = (
            3e-8 * (size + 4 * self.claim.phases.count) ** 3
            if deep or self.claim.joint
            else 1e-9 * size**3 + 1e-6 * size**2
        )
        for target, deadline in (
            self._shares(self.deadline.share(0.6)) if self.claim.bounds and self.claim.phases.count else ()
        ):
            allowed = (
                deadline.remaining if deadline.is_set else 3 / len(self.all) if deep else 40 / len(self.all) ** 0.5
            )
            if seconds < allowed and fits_in_memory(200.0 * size**2):
                with self._timed([target], f"compact HR-2, target {target + 1} of {len(self.all)}"):
                    problem = self.claim.only([target]).problem()
                    choice = (
                        solver
                        if solver != "auto"
                        else "interior"
                        if deep or self.claim.joint or size < 100
                        else "low-rank"
                    )
                    outcome = bound_problem(problem, Shor(cuts=True), choice, deadline.share(0.7), self.seed)
                    self._conic(target, problem, outcome, "compact hr2")

    def sublevel(self, solver: str) -> None:
        """A round or two of the adaptive sublevel relaxation, on small networks."""
        size = self._problem_size()[0]
        if self.deadline.is_set or not self.claim.phases.count or size * len(self.all) > 64 or self.search is None:
            return
        for target, deadline in self._shares(self.deadline):
            with self._timed([target], "sublevel relaxation"):
                problem, goal = self.claim.only([target]).problem(), self.search.slopes[target] * (1 + CLOSED)
                outcome = bound_adaptively(
                    problem, Sublevel(4, rule="adaptive"), solver, deadline, 2, cuts=True, goal=goal
                )
                self._conic(target, problem, outcome, outcome.relaxation.name)

    def branch(self) -> None:
        """Narrow the intervals: for the rest of a timeout, or without one for a few nodes where they pay."""
        search, small = self.search, self.claim.phases.count <= 24 and self.claim.inputs <= 100
        wide = self.claim.bounds is not None and self.claim.bounds.domain.free > FEW_INPUTS
        layer = implication_layer(self.claim) if wide and not small else None
        work, most_nodes = free_patterns.proof_work(self.claim), _NODES_BY_DEFAULT * small
        if layer is not None:
            work += implication_work(self.claim, layer) / 2
            most_nodes = min(_NODES_BY_DEFAULT, int(_IMPLICATION_WORK * len(self.all) ** 0.5 / work))
        if search is None or not (most_nodes >= 3 * len(self._open()) or small or self.deadline.is_set):
            return
        share, implications = np.inf if self.deadline.is_set else most_nodes / max(1, len(self._open())), None
        for target, deadline in self._shares(self.deadline):
            best, claim = self.best[target], self.claim.only([target])
            if 8 * work < deadline.remaining * _WORK_PER_SECOND and not best.shared:
                with self._timed([target], "branching"):
                    if layer is not None and implications is None:
                        implications = Implications.of(claim, layer, deadline)
                    found = narrow(
                        claim, best.upper, best.evidence, search, target, deadline, self._branching, share, implications
                    )
                    self._take(target, found[0], "branch and bound", found[1])

    def _branching(self, bound: float) -> None:
        self.progress(f"branching, near {bound:.5g}")

    def named(self, method: Method, solver: str) -> None:
        """The relaxation itself, for every target."""
        size, deep = self._problem_size()
        relaxation, cubic = base_relaxation(method), isinstance(method, Heuristic)
        if method == Shor() and solver == "auto" and (self.claim.bounds is None or (deep and size > 1000)):
            if self.claim.bounds is not None:
                self.notices.append("at this size, Shor's relaxation is solved without tying the phases to the region")
            self.sweeps(required=True)
            return
        require_memory(150.0 * size**2, f"a relaxation with a block of size {size:,}", "use the method auto or product")
        for done, target in enumerate(self.all):
            deadline = self.deadline.share(1 / (len(self.all) - done))
            problem = self.claim.only([target]).problem(cubic)
            relaxation.require_room(problem)
            if deadline.passed:
                break
            with self._timed([target], f"{relaxation.name}, target {target + 1} of {len(self.all)}"):
                points = PointSearch(problem)
                answer = run_method(problem, method, solver, deadline.share(0.9), self.seed, points)
                finished = answer.outcome.solution.status.name == "SOLVED" and answer.bound < np.inf
                self.best[target].upper = np.inf if finished else self.best[target].upper
                self._take(target, max(answer.bound, 0.0), answer.name, answer.evidence | {"cubic": cubic})
                self.best[target].estimate = answer.estimate
                if len(points.point):
                    self._offer(target, problem, points.point[None])
