"""Repeat the five papers' experiments, for reports/papers.md."""

import csv
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

from measuring import ROOT, is_whole, kept, markdown_table, signature
from sdpa_files import read_sdpa
from studies import christoffel, lipschitz, multilevel, polya, problems, sublevel

from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.pop import Handelman, Lasserre, Polya, Shor, Sublevel
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.solvers.conic.interior import solve_interior

SECONDS, SAMPLE_SECONDS, SAMPLE_LEVEL = 3600, 6, 4  # for each row; and the highest level in the sample
ENOUGH_GAIN = 0.8
OVERVIEW = Path(__file__).parent / "studies" / "overview.md"
STUDIES = {
    study.__name__: study for paper in (lipschitz, sublevel, polya, multilevel, christoffel) for study in paper.STUDIES
}
# Tables 10 to 13 of the sublevel paper: levels 0, 4, 6 and 8 for the widths 10, 15, 20, 30 and 40.
NETWORK_TABLES = {
    ("lipschitz", 10): [
        ".72 .70 .69 .69", "1.86 1.81 1.76 1.73", "2.88 2.83 2.77 2.75", "6.16 6.11 6.08 6.06", "9.07 8.97 8.86 8.78",
    ],
    ("lipschitz", 0.1): [
        ".610 .608 .606 .605", "1.449 1.441 1.441 1.435", "2.23 2.22 2.20 2.19", "5.09 5.07 5.06 5.04",
        "7.30 7.21 7.15 7.07",
    ],
    ("robustness", 10): [
        "4.88 4.69 4.60 4.48", "8.20 8.10 7.84 7.41", "16.48 16.03 15.75 15.48", "38.06 37.72 36.82 35.89",
        "57.59 56.08 54.69 54.18",
    ],
    ("robustness", 0.1): [
        ".025 .025 .025 .024", ".053 .053 .053 .053", ".299 .299 .299 .298", ".810 .807 .806 .803",
        ".949 .943 .942 .940",
    ],
}  # fmt: skip


@dataclass(frozen=True)
class Row:
    instance: str
    problem: Callable[[], Problem]
    relaxation: Relaxation
    published: str
    reciprocal: bool = False

    @property
    def level(self) -> int:
        return getattr(self.relaxation, "level", 0)

    @property
    def key(self) -> str:
        return f"{self.instance}: {self.relaxation.name}"


def published_rows(data: Path) -> Iterator[Row]:
    with (data / "pop" / "expected.csv").open() as stream:
        for entry in csv.DictReader(stream):
            variant, _, quantity = entry["quantity"].rpartition(":")
            name = Path(entry["file"]).name
            path = data / "pop" / entry["file"]
            value = entry["value"]
            problem = partial(problems.on_sphere if variant else problems.from_file, path)
            if variant:
                name += " on the sphere"
            if quantity == "shor_bound":
                yield Row(name, problem, Shor(), value)
            elif quantity.startswith("sublevel_bound"):
                level, depth = map(int, quantity.removeprefix("sublevel_bound_level").split("_depth"))
                yield Row(name, problem, Sublevel(level, depth), value)
            elif quantity.startswith("alpha_bound"):
                ball = "ball" in quantity
                relaxation = Polya(0) if "polya" in quantity else Handelman(2)
                name += " with a ball" if ball else ""
                yield Row(name, partial(problems.stability, path, ball), relaxation, value, reciprocal=True)
            elif quantity.startswith("maxcut_bound"):
                width = problems.from_file(path).size + 2
                choices = {
                    "putinar_k1": Lasserre(1),
                    "putinar_k2": Lasserre(2) if width < 20 else Sublevel(rule="adaptive"),
                    "polya_k1": Polya(1, width),
                    "handelman_k3": Handelman(3, width),
                }
                yield Row(name, problem, choices[quantity.removeprefix("maxcut_bound_")], value)
    for (question, radius), table in NETWORK_TABLES.items():
        for width, values in zip((10, 15, 20, 30, 40), table):
            problem = partial(
                problems.of_network, data / "networks" / "small" / f"net_1_{width}.onnx", question, radius
            )
            for level, value in zip((0, 4, 6, 8), values.split()):
                yield Row(
                    f"net_1_{width}, {question} at {radius}", problem, Sublevel(level) if level else Shor(), value
                )


def measured(row: Row, seconds: float) -> dict[str, object]:
    problem = row.problem()
    began = time.process_time()
    outcome = bound_problem(problem, row.relaxation, "auto", Deadline(seconds), tolerance=1e-5 if row.level else 1e-8)
    bound = -outcome.bound if problem.minimises else outcome.bound
    stopped = outcome.solution.status.name == "OUT_OF_TIME"
    seconds = time.process_time() - began
    return {"value": 1 / bound if row.reciprocal else bound, "seconds": seconds, "stopped": stopped}


def remark(row: Row, found: dict[str, float], shor: tuple[float, float] | None) -> str:
    published = float(row.published)
    value = found["value"]
    digit = 10.0 ** -len(row.published.partition(".")[2])
    if abs(value - published) <= max(digit, 1e-6 * abs(value)):
        return "agrees"
    if row.level and shor and shor[0] != published:
        share = (shor[1] - value) / (shor[0] - published)
        text = f"{share:.0%} of the paper's gain"
        if found["stopped"]:
            text += ", stopped by the time limit"
        return f"**short**: {text}" if share < ENOUGH_GAIN else text
    return "tighter" if (value < published) == (published > 0) else "**looser**"


def sdplib(data: Path) -> str:
    lines = []
    with (data / "pop" / "expected.csv").open() as stream:
        for entry in (entry for entry in csv.DictReader(stream) if entry["file"].startswith("sdplib")):
            began = time.monotonic()
            solution = solve_interior(read_sdpa(data / "pop" / entry["file"]))
            names = {"INFEASIBLE": "primal infeasible", "UNBOUNDED": "dual infeasible"}
            ours = names.get(solution.status.name, f"{-solution.estimate:.8g}")
            error = (
                f"{abs(-solution.estimate / float(entry['value']) - 1):.0e}" if entry["quantity"] == "optimum" else ""
            )
            lines.append([Path(entry["file"]).name, entry["value"], ours, error, f"{time.monotonic() - began:.1f}"])
    return "## SDPLIB\n\nThe interior-point solver's own values, which are not proved.\n\n" + markdown_table(
        ["file", "listed", "ours", "relative difference", "seconds"], lines
    )


def report(rows: list[Row], done: dict[str, dict]) -> str:
    shors = {row.instance: (float(row.published), done[row.key]["value"]) for row in rows if row.relaxation == Shor()}
    lines = [
        [
            row.instance,
            row.relaxation.name,
            row.published,
            f"{found['value']:.7g}",
            f"{found['seconds']:.1f}",
            remark(row, found, shors.get(row.instance)),
        ]
        for row in rows
        if (found := done[row.key])
    ]
    short = sum("**" in line[-1] for line in lines)
    sections = [done[name]["text"] for name in ("sdplib", *STUDIES)]
    scope = (
        ""
        if is_whole()
        else (
            f" This is a sample: the published bounds up to level {SAMPLE_LEVEL} that take at most "
            f"{SAMPLE_SECONDS} s, and the smaller cases of each study. `--whole` runs the rest too, in some hours."
        )
    )
    return (
        f"# The papers' results, repeated\n\n{signature('papers')} Seconds are for one thread.{scope}\n\n"
        f"{OVERVIEW.read_text()}\n## Published bounds\n\nOf {len(lines)} values, {len(lines) - short} agree, are "
        f"tighter, or have at least {ENOUGH_GAIN:.0%} of the paper's gain over Shor's bound; "
        f"{short} fall short, in bold. Ours are proved bounds, shown to seven digits.\n\n"
        "- Every sublevel value depends on the subsets, and so on the chordal extension and the order of the "
        "variables, which differ from the authors'. We also "
        "localise each constraint on every subset that holds it, and on networks each subset includes its "
        "neuron's pre-activation. For robustness, a neuron's subset holds the inputs that it weighs most.\n"
        "- Pólya's order k reaches degree k + deg f, as in the paper's tables of sizes; its text says one more.\n"
        "- On `fri26`, Lasserre's order 2 has over 15,000 moments and is not solved. Its value lies between the "
        "optimum and the adaptive sublevel bound, which stands in for it.\n"
        "- Some published values lie just below the optimum, such as 30301.999 for a cut of 30302. They are "
        "a solver's values, and a proof cannot match them. A proof also pays for its solver's residuals, which can "
        "show in the sixth digit.\n\n"
        + "\n\n".join(
            [markdown_table(["instance", "relaxation", "published", "ours", "seconds", "remark"], lines), *sections]
        )
        + "\n"
    )


def _finished(data: Path, key: str) -> dict:
    """A worker finds its job by name, since a row holds functions."""
    if study := {"sdplib": sdplib, **STUDIES}.get(key):
        job, seconds = lambda: {"text": study(data)}, None
    else:
        seconds = SECONDS if is_whole() else SAMPLE_SECONDS
        job = partial(measured, next(row for row in _rows(data) if row.key == key), seconds)
    with one_thread():
        return kept("papers", f"{key} {seconds}", job)


@cache
def _rows(data: Path) -> list[Row]:
    return [row for row in published_rows(data) if is_whole() or row.level <= SAMPLE_LEVEL]


def write_report(data: Path) -> None:
    keys = [*STUDIES, "sdplib", *(row.key for row in _rows(data))]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        done = dict(zip(keys, pool.map(partial(_finished, data), keys)))
    rows = [row for row in _rows(data) if is_whole() or not done[row.key]["stopped"]]
    (ROOT / "reports" / "papers.md").write_text(report(rows, done))
