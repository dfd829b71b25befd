"""The sublevel paper's Tables 1 and 7, and our adaptive rule."""

from pathlib import Path

from measuring import is_whole, markdown_table

from nnverify import pop
from nnverify.decimals import rounded_up
from nnverify.readers.problems.load import read_problem
from studies import problems

# Table 1: levels 4 and 6, each at depth 1 and 2; for g_20 and then for w01_100.
RULES = {
    "random": ("548.4 539.0 526.6 522.0", "725.6 720.0 709.5 700.4"),
    "ordered": ("546.4 539.9 526.9 523.1", "728.0 721.1 705.7 701.7"),
    "moment": ("550.6 541.8 528.5 524.2", "728.8 723.2 713.9 705.6"),
    "weight": ("549.7 542.0 526.9 523.6", "723.4 718.6 710.5 701.5"),
    "most-shared": ("553.5 543.1 529.3 525.2", "731.0 725.8 715.6 708.4"),
    "least-shared": ("553.3 543.2 529.3 525.2", "731.2 726.6 717.2 710.3"),
    "moment-unshared": ("550.5 541.8 528.5 524.2", "729.5 726.6 713.8 704.8"),
    "weight-unshared": ("549.8 542.0 526.9 523.6", "726.6 719.3 710.4 700.4"),
}
SETTINGS = ((4, 1), (4, 2), (6, 1), (6, 2))
# Table 7: level 2 at depths 0, 20, 40 and 60.
CLIQUES = {
    "g05_60.0": "29.9 19.3 8.3 6.1",
    "g05_80.0": "39.9 29.1 20.1 8.9",
    "g05_100.0": "50.0 39.1 28.9 18.4",
    "pm1s_80.0": "8.9 6.2 4.6 4.6",
}
TOLERANCE = 1e-4


def subset_rules(data: Path) -> str:
    lines = []
    for k, name in enumerate(("g_20", "w01_100.0") if is_whole() else ("g_20",)):
        problem = problems.from_file(data / "pop" / "maxcut" / name)
        for rule, published in RULES.items():
            found = [problems.timed_bound(problem, pop.Sublevel(*at, rule), tolerance=TOLERANCE)[0] for at in SETTINGS]
            lines.append([name, rule, *(f"{rounded_up(a, 4)} ({b})" for a, b in zip(found, published[k].split()))])
    header = ["graph", "rule", *(f"level {level}, depth {depth}" for level, depth in SETTINGS)]
    return "## Rules for subsets\n\nUpper bounds on the cut, with the paper's in brackets.\n\n" + markdown_table(
        header, lines
    )


def cliques(data: Path) -> str:
    lines, depths = [], (0, 20, 40, 60)
    for name, published in list(CLIQUES.items())[: None if is_whole() else 1]:
        problem = read_problem(data / "pop" / "maxcut" / name, "max-clique")
        found = [problems.timed_bound(problem, pop.Sublevel(2, depth), tolerance=TOLERANCE)[0] for depth in depths]
        lines.append([name, *(f"{rounded_up(a, 3)} ({b})" for a, b in zip(found, published.split()))])
    return (
        "## Maximum cliques\n\nUpper bounds on x'Ax over the simplex at level 2, with the paper's in brackets.\n\n"
        + markdown_table(["graph", *(f"depth {depth}" for depth in depths)], lines)
    )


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
    for name, problem in list(cases.items())[:: 1 if is_whole() else 3]:
        ordered, seconds = problems.timed_bound(problem, pop.Sublevel(6))
        chosen = problems.timed_bound(problem, pop.Sublevel(6, rule="adaptive"), seconds)[0]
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


STUDIES = (subset_rules, cliques, adaptive)
