"""The multilevel paper's warm starts, at its own sizes."""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from measuring import is_whole, markdown_table

from nnverify import pop
from nnverify.deadlines import Deadline
from nnverify.pop.domains import plain_problem
from nnverify.pop.formulations.combinatorial import binary_quadratic, max_cut, quadratic
from nnverify.pop.problem import SIGN, Problem
from nnverify.prover.polynomial.feasible import PointSearch, sampled_points
from nnverify.prover.polynomial.multilevel import prolongated
from nnverify.prover.polynomial.relaxing import bound_problem


@dataclass(frozen=True)
class Family:
    """`published` is the paper's time from a cold start, over that from its warm one."""

    name: str
    size: int
    order: int
    count: int
    published: str


FAMILIES = (
    Family("quadratic on {0, 1}", 10, 2, 20, "1.68"),
    Family("quadratic on {0, 1}", 20, 2, 1, "1.76"),
    Family("Max-Cut in [0, 1]", 10, 2, 20, "1.17"),
    Family("Max-Cut in [0, 1]", 20, 2, 1, "1.04"),
    Family("Max-Cut in [-1, 1]", 10, 2, 20, "1.27"),
    Family("Max-Cut in [-1, 1]", 20, 2, 1, "1.14"),
    Family("partition", 10, 2, 20, "1.10"),
    Family("partition", 14, 2, 5, "1.02"),
    Family("partition", 10, 3, 10, "1.13"),
    Family("partition", 14, 3, 1, "1.08"),
)
TOLERANCE = 1e-7
SAMPLED = 4  # instances of a family


def _instance(family: Family, random: np.random.Generator) -> Problem:
    shape = (family.size, family.size)
    if family.name == "partition":
        numbers = np.tile(random.integers(1, 101, family.size // 2), 2) / 100
        return plain_problem(quadratic(np.outer(numbers, numbers)), [], np.full(family.size, SIGN), minimises=True)
    if family.name.startswith("quadratic"):
        return binary_quadratic(np.triu(random.uniform(-1, 1, shape)))
    return max_cut(random.uniform(-1 if "-1" in family.name else 0, 1, shape))


def _starts(problem: Problem, order: int) -> np.ndarray:
    """Iterations and seconds: cold, from the paper's rounded mean, and from our searched point."""
    coarse = bound_problem(problem, pop.Lasserre(order - 1), "auto", Deadline(), tolerance=TOLERANCE)
    mean = sampled_points(problem, coarse.relaxed, coarse.solution, 1, 0)[0]
    search = PointSearch(problem)
    search.improve([mean], Deadline(), searches=1)
    costs = []
    for start in (None, *(partial(prolongated, coarse, point) for point in (search.rounded(mean), search.point))):
        began = time.process_time()
        fine = bound_problem(problem, pop.Lasserre(order), "auto", Deadline(), start=start, tolerance=TOLERANCE)
        costs.append((fine.solution.iterations, time.process_time() - began))
    return np.array(costs)


def warm_starts(data: Path) -> str:
    random, lines = np.random.default_rng(0), []
    sample = [replace(family, count=min(family.count, SAMPLED)) for family in FAMILIES if family.count > 1]
    for family in FAMILIES if is_whole() else sample:
        means = np.mean([_starts(_instance(family, random), family.order) for _ in range(family.count)], axis=0)
        cells = [f"{iterations:.1f}, {seconds:.2f} s" for iterations, seconds in means]
        ratio = f"{means[0, 1] / means[1, 1]:.2f} ({family.published})"
        lines.append([family.name, family.size, family.order, family.count, *cells, ratio])
    header = [
        "family",
        "variables",
        "order",
        "instances",
        "cold",
        "the paper's start",
        "our start",
        "cold over the paper's",
    ]
    return (
        "## Multilevel starts\n\nMean iterations and seconds of the higher order. The paper starts from the "
        "rounded mean "
        "of the lower order, and we from a local optimum near it. The paper's ratio of times, for SDPT3, is in "
        "brackets.\n\n" + markdown_table(header, lines)
    )


STUDIES = (warm_starts,)
