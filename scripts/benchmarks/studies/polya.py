"""The Pólya paper's tables. Its random instances are not published, so ours follow its recipes with our seeds."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from measuring import is_whole, markdown_table

from nnverify import pop
from nnverify.pop.domains import plain_problem
from nnverify.pop.formulations.combinatorial import copositivity, positive_singular_value
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, Constraints, Problem
from studies import problems

# Table 1, for the orders 2 to 5 and the widths 1 to 4.
EXAMPLE = {
    2: "0.0000 0.0000 0.4999 2.9999",
    3: "1.0000 0.9999 0.9999 2.7454",
    4: "1.4399 1.4999 1.4999 1.4999",
    5: "1.8615 1.9961 1.9999 1.9999",
}
SECONDS = 60
LARGEST_SAMPLED = 40  # variables times degree


def arithmetic_mean(data: Path) -> str:
    x = pop.variables(3, lower=0)
    problem = pop.minimize(x.sum(), [x.prod() >= 1, x.sum() <= 3])
    lines = []
    for order, published in EXAMPLE.items():
        cells = [
            f"{-problems.timed_bound(problem, pop.Polya(order, width))[0]:.4f} ({value})"
            for width, value in enumerate(published.split(), 1)
        ]
        lines.append([order, *cells])
    return (
        "## The inequality of the means\n\nLower bounds on a minimum of 3, with the paper's in brackets. Ours are "
        "tighter because they use the constraint that the sum is at most 3. The linear program of width 1 without "
        "that constraint gives 1, 1.44 and 1.8615 at the orders 3 to 5, which are the printed values.\n\n"
        + markdown_table(["order", *(f"width {width}" for width in range(1, 5))], lines)
    )


@dataclass(frozen=True)
class Case:
    """`published` is for the paper's own instance: its Pólya bound, and that of Lasserre's order 2."""

    name: str
    problem: Problem
    methods: tuple[pop.Polya | pop.Handelman, ...]
    published: str


def _cases() -> Iterator[Case]:
    random = np.random.default_rng(0)
    for sizes, polya, handelman, published in (
        ((20, 2, 0), (0, 17), (2, 5), "-1.99792; -1.99792"),
        ((20, 5, 0), (1, 20), (3, 1), "-0.265883; -0.350601"),
        ((20, 5, 4), (1, 7), (3, 7), "-0.429442; not in our copy"),
        ((30, 2, 0), (0, 20), (2, 10), "-2.31695; -2.31695"),
        ((30, 7, 0), (0, 31), (3, 20), "-1.79295; not in our copy"),
        ((30, 7, 6), (1, 31), (3, 15), "-1.56374; not in our copy"),
    ):
        name = "3: QCQP, {} variables, {} and {} constraints".format(*sizes)
        methods = (pop.Polya(*polya), pop.Handelman(*handelman))
        yield Case(
            name, problems.dense_qcqp(*sizes), methods if sizes[0] < 30 or handelman[0] < 3 else methods[:1], published
        )
    for size, published in (
        (4, "30.18791; 30.18791"),
        (5, "91.28158; 91.28158"),
        (6, "2462.03; out of memory"),
        (7, "970.202; out of memory"),
    ):
        problem = positive_singular_value(problems.impulse_response(size))
        yield Case(f"7: singular value, {size**2} variables", problem, (pop.Polya(0),), published)
    for size, order, published in ((10, 0, "1/3"), (15, 0, "1/5"), (20, 1, "1/5"), (25, 1, "1/6")):
        edges = np.triu(random.integers(0, 2, (size, size)), 1)
        problem = copositivity(edges + edges.T + np.eye(size))
        yield Case(f"8: 1 / stability number, {size} vertices", problem, (pop.Polya(order),), f"{published}; looser")
    for size, width, published in (
        (10, 8, "not in our copy"),
        (15, 13, "not in our copy"),
        (20, 20, "-0.98026"),
        (25, 19, "-0.97345"),
    ):
        matrix = random.uniform(-1, 1, (size, size))
        yield Case(
            f"9: copositivity, {size} variables",
            copositivity((matrix + matrix.T) / 2),
            (pop.Polya(0, width),),
            published,
        )
    for size, width, published in ((5, 8, "not in our copy"), (10, 11, "-0.87524"), (15, 44, "-0.86938")):
        simplex = Constraints("simplex", 1 - Polynomials.monomials(np.arange(size) + 1).total(), equality=True)
        form = problems.random_polynomial(random, size, [4])
        problem = plain_problem(form, [simplex], np.zeros(size, int), minimises=True, lower=0)
        yield Case(f"10: quartic form, {size} variables", problem, (pop.Polya(0, width),), published)
    for size, published in ((10, "-4.34345"), (20, "not in our copy"), (30, "not in our copy")):
        objective = problems.random_polynomial(random, size, range(3))
        problem = plain_problem(objective, [], np.full(size, BINARY), minimises=True)
        yield Case(f"11: binary quadratic, {size} variables", problem, (pop.Polya(1, size + 1),), published)


def generated(data: Path) -> str:
    lines = []
    for case in _cases():
        if not is_whole() and case.problem.size * case.problem.degree > LARGEST_SAMPLED:
            continue
        second_order = [pop.Lasserre(2)] if case.problem.size <= 10 else []
        for method in (*case.methods, *second_order):
            result = pop.solve(case.problem, method, timeout=SECONDS)
            value = "none" if result.value is None else f"{result.value:.6g}"
            published = case.published if isinstance(method, pop.Polya) else ""
            lines.append([case.name, result.method, f"{result.bound:.6g}", value, f"{result.seconds:.1f}", published])
    return (
        "## Generated problems on the orthant\n\nThe paper's sizes, orders and widths, on other random instances. "
        "So the "
        "bounds cannot agree; what repeats is that Pólya's bound mostly meets a feasible value. The last column "
        "has the "
        "paper's "
        "bound and, after a semicolon, its bound by Lasserre's order 2.\n\n"
        + markdown_table(["table and problem", "method", "bound", "feasible value", "seconds", "published"], lines)
    )


def orthant(data: Path) -> str:
    classifier = problems.random_network([13, 20, 10, 1], seed=5)  # few unstable neurons, and a gap at order 1
    robustness = problems.local_problem(classifier, np.random.default_rng(0).random(13), "robustness", 0.02)
    cases = [
        (
            "net_1_10, lipschitz at 10",
            problems.of_network(data / "networks/small/net_1_10.onnx", "lipschitz", 10),
            [pop.Polya()],
        ),
        (
            "sparse QCQP, 1,000 variables (published: -128.906 and -128.660)",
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


STUDIES = (arithmetic_mean, generated, orthant)
