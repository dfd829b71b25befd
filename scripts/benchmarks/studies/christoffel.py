"""The Christoffel-Darboux paper's heuristics, and our sound split."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import is_whole, markdown_table

from nnverify import pop
from nnverify.deadlines import Deadline
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.prover.polynomial.splitting import bound_by_splitting
from studies import problems

# Tables 2 to 5, by the number of variables: the mean gap in percent, and the overshoots among 50 instances.
ITERATIVE = {
    20: {0.01: (2.755, 1), 0.05: (1.687, 4), 0.1: (1.629, 2), 0.15: (2.132, 2)},
    30: {0.05: (2.361, 4), 0.1: (2.004, 5), 0.15: (1.749, 6)},
    125: {0.1: (0.551, 13), 0.25: (1.808, 8)},
}
LOCAL = {
    20: {np.inf: (0.410, 4), 1.5: (0.588, 4), 1.25: (1.212, 1), 1.1: (2.314, 0)},
    30: {np.inf: (0.525, 11), 1.5: (0.757, 6), 1.25: (1.484, 4), 1.1: (2.781, 2)},
    125: {np.inf: (0.625, 5), 1.5: (0.873, 0), 1.25: (1.814, 0), 1.1: (3.387, 0)},
}
SPARSE_SIZE, SPARSE_REGULARISATION = 125, 1e-4
OVERSHOOT = -1e-3  # percent


def _boxes(data: Path, size: int = 20) -> list[dict]:
    return list(map(json.loads, (data / "pop" / "cdk" / f"boxqp_n{size}.jsonl").read_text().splitlines()))


def _gap(entry: dict, method: pop.Christoffel) -> float:
    problem = problems.box_qp(np.array(entry["Q"]), np.array(entry["q"]))
    first = bound_problem(problem, method.relaxation, "auto", Deadline())
    search = PointSearch(problem)
    search.offer(np.clip(entry["x_local"], 0, 1))
    value = [first.bound, *method.estimates(problem, first, "auto", Deadline(), search)][-1]
    return 100 * (value / -entry["f2"] - 1)


def heuristics(data: Path) -> str:
    lines = []
    for size in ITERATIVE if is_whole() else [min(ITERATIVE)]:
        entries = _boxes(data, size)
        base = pop.Christoffel()
        if size == SPARSE_SIZE:
            base = pop.Christoffel(pop.Lasserre(1, sparse=True), regularisation=SPARSE_REGULARISATION)
        methods = [(f"H1, epsilon {e}", replace(base, epsilon=e), paper) for e, paper in ITERATIVE[size].items()]
        methods += [
            (f"H2, threshold {t}", replace(base, variant="local", threshold=t), paper)
            for t, paper in LOCAL[size].items()
        ]
        for name, method, (mean, overshoots) in methods:
            gaps = np.array([_gap(entry, method) for entry in entries])
            valid = gaps[gaps > OVERSHOOT]
            found = f"{valid.mean():.3f}%" if len(valid) else "none"
            lines.append(
                [size, name, found, f"{mean}%", f"{len(gaps) - len(valid)} of {len(gaps)}", f"{overshoots} of 50"]
            )
    return (
        "## Christoffel-Darboux strengthening\n\nThe authors' box-constrained problems; those of 125 variables use "
        "correlative sparsity. H1 and H2 give estimates. An overshoot passes the optimum, and is left out of the "
        "mean.\n\n" + markdown_table(["variables", "method", "mean gap", "published", "overshoots", "published"], lines)
    )


def two_balls(data: Path) -> str:
    matrix = np.array([
        [-1.4396, -0.2259, 0.0983, -0.0085, -2.3838],
        [-0.2259, 0.8043, 0.3730, 1.2719, 0.1370],
        [0.0983, 0.3730, -1.0236, 0.0597, 0.5024],
        [-0.0085, 1.2719, 0.0597, 0.9421, 1.2085],
        [-2.3838, 0.1370, 0.5024, 1.2085, 0.7885],
    ])  # fmt: skip
    x = pop.variables(5)
    objective = x @ matrix @ x + np.array([-1.269, -2.988, 2.535, -0.4151, 0.1464]) @ x
    problem = pop.minimize(objective, (1 - x @ x) * (0.1 - (x - 1) @ (x - 1)) <= 0)
    first = bound_problem(problem, pop.Lasserre(2), "auto", Deadline())
    lines = [["order 2", f"{-first.solution.estimate:.4f}", "-7.3367"]]
    for name, settings, published in (
        ("H1, kernel of degree 2", {}, "-6.7029"),
        ("H1, kernel of degree 1", {"kernel_degree": 1}, "-6.6961"),
        ("H2, threshold 1.5", {"variant": "local", "threshold": 1.5}, "-6.1883"),
    ):
        search = PointSearch(problem)
        search.improve([np.array([1.2602, 0.9712, 0.9292, 0.8395, 1.0262])], Deadline(), searches=1)
        method = pop.Christoffel(pop.Lasserre(2), epsilon=0.05, rounds=5, **settings)
        values = [first.solution.estimate, *method.estimates(problem, first, "auto", Deadline(), search)]
        lines.append([name, f"{-values[-1]:.4f}", published])
    return (
        "## Two balls\n\nThe quartic problem of section 4.3, whose minimum is -5.7161. The paper does not give its "
        "epsilon; ours is 0.05, for five rounds.\n\n" + markdown_table(["method", "estimate", "published"], lines)
    )


def splitting(data: Path) -> str:
    gaps = []
    for entry in _boxes(data)[:10]:
        problem = problems.box_qp(np.array(entry["Q"]), np.array(entry["q"]))
        level, seconds = problems.timed_bound(problem, pop.Sublevel(6))
        deadline = Deadline(seconds)
        first = bound_problem(problem, pop.Shor(), "auto", deadline)
        gaps.append(
            [
                100 * (bound / -entry["f2"] - 1)
                for bound in (first.bound, bound_by_splitting(problem, first, 1000, "auto", deadline)[0], level)
            ]
        )
    lines = [[name, f"{gap:.3f}%"] for name, gap in zip(("Shor", "split", "sublevel 6"), np.mean(gaps, axis=0))]
    return (
        "## The sound split\n\nOn the first 10 of the box-constrained problems with 20 variables, splitting gets "
        "the time that level 6 took. "
        f"It is the tighter on {sum(split < level for _, split, level in gaps)} of them.\n\n"
        + markdown_table(["proved bound", "mean gap"], lines)
    )


STUDIES = (heuristics, two_balls, splitting)
