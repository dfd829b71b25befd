"""How much a map can shrink a distance: search for a good shift, and for two inputs that it brings close together."""

from dataclasses import replace

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import ROOM
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.norms import DUAL, Norm, aligned, lengths
from nnverify.network.regions import Region
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.lipschitz.attempt import LEAST_GAIN, SharedRanges
from nnverify.prover.lipschitz.timing import logged
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.analysis import LipschitzRun
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.solvers.passes import Passes
from nnverify.spec.shifts import LowerConstant, Shift, stretch_between

_JACOBIAN_ENTRIES = 2**22  # of all sampled Jacobians' passes together
_MOST_SAMPLES, _ROUNDS = 256, 8
_MOST_DOUBLINGS = 8
_TRIAL_TIME = 0.15  # of the time left, for each shift that is tried
_STEP, _INWARD = 1e-6, 1e-4  # relative to the region
_WORST_CONDITION = 1e8
_NONE_PROVED = "no positive lower constant is proved; the map may not be injective, and a smaller region can help"


def lower_constant(network: Network, question: Question, settings: Settings, deadline: Deadline) -> LipschitzResult:
    """Return an interval around the least factor by which the network stretches a distance."""
    whole = with_final_inside(network) if question.has_final_inside(network) else network
    search, shared = _PairSearch(whole, question.region, question.norm, settings.seed), SharedRanges()

    def tried(shift: Shift, is_last: bool = False) -> tuple[float, Shift, LipschitzResult]:
        effort = settings if is_last else replace(settings, witness=False)
        limit = deadline if is_last else deadline.share(_TRIAL_TIME)
        run = deadline.awaited(lambda: LipschitzRun(network, replace(question, shift=shift), effort, limit, shared))
        run.work()
        result = run.result()
        return shift.least_stretch(result.certificate.claim.groups[0].upper[0], question.norm), shift, result

    first, *others = search.shifts()
    best = max([tried(first), *(tried(shift) for shift in others if not deadline.passed)], key=lambda found: found[0])
    for _ in range(_MOST_DOUBLINGS):  # in exact arithmetic, a larger multiple of x never loses
        if deadline.passed:
            break
        before, doubled = best[0], tried(replace(best[1], on_input=2 * best[1].on_input))
        best = max(best, doubled, key=lambda found: found[0])
        if not best[0] > before + LEAST_GAIN * abs(before):
            break
    if settings.witness and not deadline.passed:
        best = max(tried(best[1], is_last=True), best, key=lambda found: found[0])
    lower, result = max(0.0, best[0]), best[2]
    with logged("two inputs that come close"):
        upper, point, other = search.closest_pair(result.witness, deadline)
    stated = LowerConstant(lower * (1 - ROOM), upper * (1 + ROOM), point, other)
    certificate = replace(result.certificate, claim=replace(result.certificate.claim, lower_constant=stated))
    bound = LipschitzBound("lower constant", upper, lower, point, result.method, result[0].seconds, other_witness=other)
    notices = (*result.notices, *([] if lower else [_NONE_PROVED]))
    return replace(result, bounds=(bound,), certificate=certificate, notices=notices)


class _PairSearch:
    """Samples of the Jacobian. On a large network they are left out, and only random directions are tried."""

    def __init__(self, network: Network, region: Region | None, norm: Norm, seed: int) -> None:
        self.network, self.region, self.norm, self.size = network, region, norm, network.input_size
        self.passes = Passes(network.layers, self.size, np.float64)
        self.random = np.random.default_rng(seed)
        self.reach = np.ones(self.size) if region is None else region.reach
        affordable = _JACOBIAN_ENTRIES // (self.size * sum(layer.size for layer in network.layers))
        self.has_jacobians, count = affordable > 0, int(np.clip(affordable, 2, _MOST_SAMPLES))
        if region is None:
            self.points = self.random.standard_normal((count, self.size)) * np.geomspace(0.1, 10, count)[:, None]
        else:
            self.points = random_points(region, count, self.random)

    def _gates(self, points: Array) -> list[Array]:
        return self.passes.gates(self.passes.forward(points)[:-1])

    def _jacobians(self, points: Array) -> Array:
        gates = [gate.repeat(self.size, axis=0) for gate in self._gates(points)]
        rows = self.passes.backward(np.tile(np.eye(self.size), (len(points), 1)), gates)[0]
        return np.nan_to_num(rows, posinf=0, neginf=0).reshape(len(points), self.size, self.size)

    def shifts(self) -> list[Shift]:
        """Return shifts that bring the mean Jacobian near the identity: by a sign, a rotation or its inverse."""
        moves = self.random.choice([-1.0, 1.0], self.points.shape)
        diagonal = float(np.nan_to_num(np.mean(moves * self.passes.forward(moves, self._gates(self.points))[-1])))
        found = [Shift(-1.0 if diagonal < 0 else 1.0, 2 * abs(diagonal) or 1.0)]
        if self.has_jacobians:
            left, values, right = np.linalg.svd(self._jacobians(self.points).mean(axis=0))
            if self.norm == "2" and values[0] > 0:
                found.append(Shift(1.0, 2 * float(values.mean()), (left @ right).T))
            if values[-1] * _WORST_CONDITION > max(values[0], 1 / _WORST_CONDITION):
                found.append(Shift(1.0, 1.0, (left / values @ right).T))
        return found

    def _flattest(self, points: Array) -> Array:
        """Return for each point a direction that the Jacobian there shortens most."""
        if not self.has_jacobians:
            return self._by_descent(points)
        left, values, right = np.linalg.svd(self._jacobians(points))
        if self.norm == "2":
            return right[:, -1]
        inverses = (left / (values + values[:, :1] / _WORST_CONDITION + 1e-300)[:, None] @ right).swapaxes(1, 2)
        each = np.arange(len(points))
        if self.norm == "1":
            return inverses[each, :, lengths(inverses.swapaxes(1, 2), "1").argmax(axis=1)]
        signs = aligned(inverses[each, lengths(inverses, DUAL[self.norm]).argmax(axis=1)], self.norm)
        return np.einsum("pij,pj->pi", inverses, signs)

    def _by_descent(self, points: Array) -> Array:
        """Shorten the images of random directions by steepest descent on the squared length."""
        gates, moves = self._gates(points), self.random.standard_normal(points.shape)
        for _ in range(_ROUNDS):
            gradients = self.passes.backward(self.passes.forward(moves, gates)[-1], gates)[0]
            steps = (lengths(gradients, "2") / lengths(self.passes.forward(gradients, gates)[-1], "2")) ** 2
            moves = moves - np.nan_to_num(steps, posinf=0)[:, None] * gradients / 2
        return moves

    def _inside(self, points: Array) -> Array:
        if self.region is None:
            return points
        return self.region.project(points + _INWARD * (self.region.middle - points))

    def closest_pair(self, start: Array, deadline: Deadline) -> tuple[float, Array, Array]:
        """Return a proved stretch and its two inputs. Each round samples more closely around the best point."""
        points, best = np.vstack([start, self.points]), (np.inf, start, start)
        for spread in 0.5 ** np.arange(_ROUNDS):
            points = self._inside(points)
            moves = np.nan_to_num(self._flattest(points))
            others = points + _STEP * self.reach.max() * moves / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300)
            others = others if self.region is None else self.region.project(others)
            changes = self.passes.forward(others)[-1] - self.passes.forward(points)[-1]
            k = np.nan_to_num(lengths(changes, self.norm) / lengths(others - points, self.norm), nan=np.inf).argmin()
            found = stretch_between(self.network, points[k], others[k], self.norm), points[k], others[k]
            best = min(best, found, key=lambda pair: pair[0])
            if deadline.passed:
                break
            points = best[1] + spread * self.reach * self.random.standard_normal(self.points.shape)
        return best
