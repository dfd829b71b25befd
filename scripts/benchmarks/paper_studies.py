"""Experiments of the papers that are not a single published value. Each returns a section of the report."""

import json
import time
from pathlib import Path

import numpy as np
import paper_problems as problems
from measuring import markdown_table

import nnverify
from nnverify import pop
from nnverify.analyses.polynomial.relaxing import bound_problem
from nnverify.analyses.polynomial.splitting import bound_by_splitting
from nnverify.formulations.combinatorial import binary_quadratic, max_cut, quadratic
from nnverify.pop.domains import plain_problem
from nnverify.pop.problem import SIGN, Problem
from nnverify.resources import Deadline
from nnverify.search.points.feasible import PointSearch


def _timed_bound(problem: Problem, relaxation: pop.Sublevel, seconds: float | None = None) -> tuple[float, float]:
    began = time.monotonic()
    return bound_problem(problem, relaxation, "auto", Deadline(seconds)).bound, time.monotonic() - began


def _boxes(data: Path) -> list[dict]:
    return list(map(json.loads, (data / "pop" / "cdk" / "boxqp_n20.jsonl").read_text().splitlines()))


def adaptive(data: Path) -> str:
    files = ["maxcut/g05_60.0", "maxcut/g05_80.0", "maxcut/pm1s_80.0", "bqp/gka1b.sparse", "qplib/QPLIB_0067.json"]
    cases = {Path(name).name: problems.from_file(data / "pop" / name) for name in files}
    for width, question, radius in (
        (15, "lipschitz", 10),
        (20, "lipschitz", 10),
        (20, "lipschitz", 0.1),
        (15, "robustness", 10),
    ):
        cases[f"net_1_{width}, {question} at {radius}"] = problems.of_network(
            data / "networks" / "small" / f"net_1_{width}.onnx", question, radius
        )
    lines = []
    for name, problem in cases.items():
        ordered, seconds = _timed_bound(problem, pop.Sublevel(6))
        chosen = _timed_bound(problem, pop.Sublevel(6, rule="adaptive"), seconds)[0]
        sign = -1 if problem.minimises else 1
        lines.append(
            [
                name,
                f"{seconds:.1f}",
                f"{sign * ordered:.6g}",
                f"{sign * chosen:.6g}",
                "adaptive" if chosen < ordered else "ordered",
            ]
        )
    return "## The adaptive rule\n\nLevel 6, given the time that the ordered rule took.\n\n" + markdown_table(
        ["instance", "seconds", "ordered", "adaptive", "tighter"], lines
    )


def heuristics(data: Path) -> str:
    lines = []
    for sizes, methods in (
        ([80, 80, 1], [pop.Shor(), pop.Heuristic(2)]),
        (
            [10, 10, 10, 1],
            [pop.Heuristic(1), pop.Heuristic(2), pop.Heuristic(1, "lifted"), pop.Heuristic(2, "lifted"), pop.Shor()],
        ),
    ):
        network = problems.random_network(sizes)
        region = nnverify.Box.around(np.zeros(sizes[0]), 0.1 if sizes[0] > 10 else 1)
        for method in [*methods, "auto"]:
            result = nnverify.lipschitz(
                network, region=region, method=method, timeout=20 if method == "auto" and sizes[0] == 10 else None
            )
            name = result.method + (
                f", cubic {method.cubic}" if sizes[0] == 10 and isinstance(method, pop.Heuristic) else ""
            )
            lines.append(
                ["-".join(map(str, sizes)), name, f"{result.upper:.5g}", f"{result.lower:.5g}", f"{result.seconds:.1f}"]
            )
    return "## HR-1 and HR-2\n\nRandom networks, on boxes around 0 of radius 0.1 and 1.\n\n" + markdown_table(
        ["network", "method", "upper", "lower", "seconds"], lines
    )


def orthant(data: Path) -> str:
    x = pop.variables(3, lower=0)
    classifier = problems.random_network([13, 20, 10, 1], seed=5)  # few unstable neurons, and a gap at order 1
    robustness = problems.local_problem(classifier, np.random.default_rng(0).random(13), "robustness", 0.02)
    cases = [
        ("Example 2 (published: 2.9999)", pop.minimize(x.sum(), [x.prod() >= 1, x.sum() <= 3]), [pop.Polya(2, 4)]),
        (
            "net_1_10, lipschitz at 10",
            problems.of_network(data / "networks/small/net_1_10.onnx", "lipschitz", 10),
            [pop.Polya()],
        ),
        (
            "sparse QCQP, 1,000 variables",
            problems.sparse_qcqp(1000, 10, 201),
            [pop.Polya(0, 10, sparse=True), pop.Handelman(2, 7, sparse=True)],
        ),
        (
            "robustness of a random 13-20-10 network at 0.02",
            robustness,
            [pop.Lasserre(1), pop.Lasserre(2), pop.Polya(1), pop.Polya(2), pop.Handelman(3)],
        ),
    ]
    lines = []
    for name, problem, methods in cases:
        for result in (pop.solve(problem, method, timeout=200) for method in methods):
            lines.append(
                [
                    name,
                    result.method,
                    f"{result.bound:.6g}",
                    "none" if result.value is None else f"{result.value:.6g}",
                    f"{result.seconds:.1f}",
                    result.status,
                ]
            )
    return (
        "## Pólya and Handelman\n\nThe paper's trained classifier and random instances are not published, so "
        "these are built the same way with our seeds. "
        "Times include the search for a feasible point.\n\n"
        + markdown_table(["problem", "method", "bound", "feasible value", "seconds", "solver"], lines)
    )


def multilevel(data: Path) -> str:
    random, size = np.random.default_rng(0), 10

    def partition() -> Problem:
        numbers = np.tile(random.integers(1, 101, size // 2), 2) / 100
        return plain_problem(quadratic(np.outer(numbers, numbers)), [], np.full(size, SIGN), minimises=True)

    families = {
        "quadratic on {0, 1}": (
            lambda: binary_quadratic(np.triu(random.uniform(-1, 1, (size, size)))),
            pop.Lasserre(2),
        ),
        "Max-Cut": (lambda: max_cut(random.uniform(-1, 1, (size, size))), pop.Lasserre(2)),
        "partition": (partition, pop.Lasserre(2)),
        "Max-Cut, 30 vertices, levels 0, 4, 6": (lambda: max_cut(random.uniform(-1, 1, (30, 30))), pop.Sublevel(6)),
    }
    lines = []
    for name, (make, top) in families.items():
        totals = np.zeros((2, 2))
        difference = 0.0
        climbed = 0
        for problem in (make() for _ in range(12 if isinstance(top, pop.Lasserre) else 3)):
            bounds = []
            for warm in (0, 1):
                began = time.monotonic()
                outcomes = pop.Multilevel(top, bool(warm)).climb(problem, "auto", Deadline(), PointSearch(problem))
                totals[warm] += (sum(outcome.solution.iterations for outcome in outcomes[1:]), time.monotonic() - began)
                bounds.append(outcomes[-1].bound)
            difference = max(difference, abs(bounds[0] - bounds[1]))
            climbed = climbed + (len(outcomes) > 1)
        lines.append(
            [
                name,
                climbed,
                *(f"{value:.0f}" for value in totals[:, 0]),
                *(f"{value:.1f}" for value in totals[:, 1]),
                f"{difference:.0e}",
            ]
        )
    header = ["family", "climbed", "iterations, cold", "warm", "seconds, cold", "warm", "largest difference in bound"]
    return (
        "## Multilevel starts\n\nTotals over 12 instances of 10 variables (3 in the last row). An instance "
        "climbs unless the projected point meets the first bound.\n\n" + markdown_table(header, lines)
    )


def christoffel(data: Path) -> str:
    gaps: dict[str, list[float]] = {"order 1": [], "H1, epsilon 0.1": [], "H2, unfiltered": []}
    difference = 0.0
    for entry in _boxes(data):
        problem = problems.box_qp(np.array(entry["Q"]), np.array(entry["q"]))
        first = bound_problem(problem, pop.Shor(), "auto", Deadline())
        best = problem.objective(problem.atoms_at(np.array(entry["x_global"])))[0]
        difference = max(difference, abs(first.bound / entry["f1"] + 1))
        values = [first.bound]
        for variant in ("iterative", "local"):
            search = PointSearch(problem)
            search.offer(np.clip(entry["x_local"], 0, 1))
            values.append(
                [first.bound, *pop.Christoffel(variant=variant).estimates(problem, first, "auto", Deadline(), search)][
                    -1
                ]
            )
        for found, value in zip(gaps.values(), values):
            found.append(100 * (value - best) / abs(best))
    lines = [
        [name, f"{np.mean([gap for gap in found if gap > -1e-3]):.3f}%", sum(gap <= -1e-3 for gap in found)]
        for name, found in gaps.items()
    ]
    return (
        "## Christoffel-Darboux strengthening\n\nThe 50 box-constrained problems with n = 20. Our order-1 "
        f"bounds differ from the authors' by at most {difference:.0e}, "
        "relatively; their mean gap is 4.934%. H1 and H2 give estimates, and an overshoot is one that passes "
        "the optimum.\n\n" + markdown_table(["method", "mean gap without overshoots", "overshoots"], lines)
    )


def splitting(data: Path) -> str:
    gaps = []
    for entry in _boxes(data)[:10]:
        problem = problems.box_qp(np.array(entry["Q"]), np.array(entry["q"]))
        level, seconds = _timed_bound(problem, pop.Sublevel(6))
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
        "## The sound split\n\nOn the first 10 of those problems, splitting gets the time that level 6 took. "
        f"It is the tighter on {sum(split < level for _, split, level in gaps)} of them.\n\n"
        + markdown_table(["proved bound", "mean gap"], lines)
    )


STUDIES = {study.__name__: study for study in (adaptive, heuristics, orthant, multilevel, christoffel, splitting)}
