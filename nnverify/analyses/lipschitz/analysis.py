"""`lipschitz`: how steep can a network be?"""

import itertools
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnverify.analyses.lipschitz.plan import Bounding, Progress
from nnverify.analyses.polynomial.methods import Method, named_method
from nnverify.analyses.tightening import presolve as presolved
from nnverify.arrays import Array
from nnverify.certificates.archive import Certificate
from nnverify.certificates.claims.lipschitz import LipschitzStatement, target_rows
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.regions import Ball, Region, is_euclidean
from nnverify.proof.layers import weight_count
from nnverify.readers.models.load import load
from nnverify.resources import Deadline, checked_seed, one_pool, one_thread
from nnverify.search.steep_inputs import SteepSearch
from nnverify.solvers.conic.choice import check_solver
from nnverify.storage import PathLike

_PRESOLVE_EFFORT = 1e11


@dataclass(frozen=True, repr=False)
class LipschitzBound:
    """`lower` <= the Lipschitz constant of `target` <= `upper`, both proved. `lower` is the slope at `witness`.

    `estimate` is set by Christoffel strengthening only, and is not a bound.
    """

    target: str
    upper: float
    lower: float
    witness: Array
    method: str
    seconds: float
    estimate: float | None = None

    def __repr__(self) -> str:
        return (
            f"LipschitzBound({self.target}: {rounded_down(self.lower)} to {rounded_up(self.upper)}, by {self.method})"
        )


@dataclass(frozen=True, repr=False)
class LipschitzResult(Sequence[LipschitzBound]):
    """One bound per target. `upper`, `lower` and `witness` are those of the steepest target."""

    bounds: tuple[LipschitzBound, ...]
    notices: tuple[str, ...]
    _certificate: Certificate = field(compare=False)

    @property
    def upper(self) -> float:
        return max(bound.upper for bound in self.bounds)

    @property
    def lower(self) -> float:
        return max(bound.lower for bound in self.bounds)

    @property
    def witness(self) -> Array:
        return max(self.bounds, key=lambda bound: bound.lower).witness

    @property
    def method(self) -> str:
        return max(self.bounds, key=lambda bound: bound.upper).method

    @property
    def seconds(self) -> float:
        return sum(bound.seconds for bound in self.bounds)

    def save(self, path: PathLike) -> None:
        """Write a certificate of the upper bounds, for `nnverify check`."""
        self._certificate.save(path)

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, index: Any) -> Any:
        return self.bounds[index]

    def __repr__(self) -> str:
        return "LipschitzResult(" + ",\n                ".join(repr(bound)[15:-1] for bound in self.bounds) + ")"


def lipschitz(
    model: Any,
    *,
    output: int | Sequence[int] | None = None,
    margin: Sequence[int] | Sequence[Sequence[int]] | str | None = None,
    joint: bool = False,
    norm: str | float | None = None,
    region: Region | None = None,
    method: Method | str = "auto",
    solver: str = "auto",
    presolve: bool = True,
    witness: bool = True,
    timeout: float | None = None,
    seed: int = 0,
    input_shape: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> LipschitzResult:
    """Prove how much outputs can change per unit of input, and find inputs where they nearly do.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`.
        output: an output or several. With no `output`, `margin` or `joint`, every output is bounded.
        margin: `(i, j)` for output i minus output j, a list of such pairs, or "all".
        joint: bound the whole output vector, measured in the input's norm.
        norm: "inf" or 2; by default 2 on a `Ball`, and "inf" otherwise.
        region: a `Box` or `Ball` of inputs; by default all inputs.
        method: "auto", "product", the name of a relaxation, or a value from `nnverify.pop`.
        solver: "auto", "interior", "low-rank", or a solver of CVXPY.
        presolve: whether neurons that keep their sign on the region are substituted away.
        witness: whether to search for steep inputs. Without, `lower` is the slope at one point.
        timeout: seconds. "auto" uses them to narrow the interval; the best proved bound is returned in any case.
        seed: for the starting points of solvers and searches.
        input_shape: as in `load`.
        progress: called with a short text at each stage.
    """
    deadline, network = Deadline(timeout), load(model, input_shape)
    chosen, seed = named_method(method, ("auto", "product")), checked_seed(seed)
    check_solver(solver)
    if region is not None and not isinstance(region, Region):
        raise InputError(f"the region must be a Box or a Ball, not a {type(region).__name__}")
    if region is not None and region.size != network.input_size:
        raise InputError(f"the region has {region.size} values, but {network.name} takes {network.input_size}")
    euclidean = isinstance(region, Ball) if norm is None else is_euclidean(norm)
    separate = chosen_targets(network, output, margin, joint)
    groups = [(separate, False)] * bool(separate) + [([[k] for k in range(network.output_size)], True)] * joint
    began, report = time.monotonic(), progress or (lambda text: None)
    with one_thread() if weight_count(network.layers) < 200_000 else one_pool():
        ranges, record = None, list[Any]()
        if region is not None and chosen != "product":
            report("bounding the neurons")
            effort = max(_PRESOLVE_EFFORT, deadline.remaining * 5e9 if deadline.is_set else 0)
            ranges, record = presolved(
                network.layers, region.outer, deadline.share(0.5), effort * (chosen == "auto" and presolve)
            )
        overhead = (time.monotonic() - began) / (len(separate) + joint)
        bounds, notices, claims = [], list(network.notices), []
        for done, (targets, whole) in enumerate(groups):
            layers = network.observed(target_rows(targets, network.output_size))
            claim = Steepness(layers, network.input_size, euclidean, whole and euclidean, ranges, presolve)
            search = SteepSearch(layers, network.input_size, region, euclidean, claim.joint, seed)
            work = Bounding(claim, search if witness else None, deadline.share(1 / (len(groups) - done)), seed, report)
            _run(work, chosen, solver)
            bounds += _results(work, search, targets, whole, overhead)
            notices += work.notices
            claims.append(LipschitzStatement.group(targets, whole, work.best))
    if deadline.passed and chosen != "auto":
        notices.append("stopped early: these are the best bounds proved so far")
    statement = LipschitzStatement.written(euclidean, region, claims, record if ranges else None, presolve)
    return LipschitzResult(
        tuple(bounds), tuple(dict.fromkeys(notices)), Certificate("lipschitz", network.sha256, *statement)
    )


def _run(work: Bounding, method: Method | str, solver: str) -> None:
    if method == "auto":
        work.absolute()
        work.sweeps(required=False)
    elif not isinstance(method, str):
        work.named(method, solver)
    work.witnesses()
    if method == "auto":
        work.tied(solver)
        work.branch()
        work.sublevel(solver)


def _results(
    work: Bounding, search: SteepSearch, targets: list[list[int]], whole: bool, overhead: float
) -> list[LipschitzBound]:
    if whole:  # in l-inf, the constant of the vector is the largest of its entries'
        top, steepest = max(work.best, key=lambda best: best.upper), int(search.slopes.argmax())
        seconds = overhead + sum(best.seconds for best in work.best)
        return [
            LipschitzBound(
                "joint",
                top.upper,
                float(search.slopes[steepest]),
                search.points[steepest],
                top.method,
                seconds,
                top.estimate,
            )
        ]
    return [
        LipschitzBound(
            LipschitzStatement.label(target),
            best.upper,
            float(slope),
            point,
            best.method,
            overhead + best.seconds,
            best.estimate,
        )
        for target, best, slope, point in zip(targets, work.best, search.slopes, search.points)
    ]


def chosen_targets(network: Network, output: Any, margin: Any, joint: bool) -> list[list[int]]:
    """Each target is [output] or [i, j]."""
    count = network.output_size
    if isinstance(margin, str) and margin == "all":
        if count < 2:
            raise InputError(f"{network.name} has one output, so it has no margins")
        margin = list(itertools.combinations(range(count), 2))
    try:
        targets = [[operator.index(k)] for k in np.ravel([] if output is None else output)]
        pairs = np.zeros((0, 2), int) if margin is None or not len(margin) else np.atleast_2d(margin)
        targets += [[operator.index(i), operator.index(j)] for i, j in pairs]
    except (TypeError, ValueError):
        raise InputError('an output is a whole number, and a margin is a pair of them or "all"') from None
    for target in targets:
        if wrong := [k for k in target if not 0 <= k < count]:
            raise InputError(f"output {wrong[0]} is out of range: {network.name} has outputs 0 to {count - 1}")
        if len(set(target)) < len(target):
            raise InputError(f"a margin needs two different outputs, not {target[0]} twice")
    return targets or ([] if joint else [[k] for k in range(count)])
