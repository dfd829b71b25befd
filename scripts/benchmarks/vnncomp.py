"""Run the VNN-COMP instances, and a seeded sample on Marabou too, for reports/vnncomp.md."""

import csv
import random
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from measuring import ROOT, is_whole, kept, markdown_table, signature

import nnverify
from nnverify.reports import figures

SECONDS = 30
SETS = {  # their titles and time limits
    "vnncomp": ("VNN-COMP 2021 and 2022", SECONDS),
    "vnncomp_wide": ("Twenty more families, up to 2024", SECONDS),
    "vnncomp_products": ("Networks with products, from 2023 and 2024", 60),
}
SAMPLE, WHOLE_SAMPLE = 20, 60  # instances for Marabou
START_UP = 6  # seconds that alpha-beta-CROWN's published times include
MARABOU = """
import sys
from maraboupy import Marabou
network = Marabou.read_onnx(sys.argv[1])
options = Marabou.createOptions(verbosity=0)
print("verdict", network.solve(propertyFilename=sys.argv[2], verbose=False, options=options)[0])
"""


@dataclass(frozen=True)
class Instance:
    folder: Path
    family: str
    model: str
    spec: str
    verdict: str
    published_seconds: float | None  # of alpha-beta-CROWN, if it decided the instance


@dataclass(frozen=True)
class Result:
    found: str
    seconds: float


Outcomes = list[tuple[Instance, Result]]


def ours(model: Path, spec: Path, seconds: float, jobs: int | None = None) -> str:
    try:
        return nnverify.verify(model, spec, timeout=seconds, jobs=jobs).verdict
    except nnverify.InputError:
        return "refused"


def marabou(model: Path, spec: Path, seconds: float) -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-c", MARABOU, model, spec], capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return "timeout"
    return next((line.split()[1] for line in done.stdout.splitlines() if line.startswith("verdict ")), "refused")


TOOLS: dict[str, Callable[[Path, Path, float], str]] = {
    "nnverify": ours,
    "nnverify, one thread": partial(ours, jobs=1),
    "Marabou": marabou,
}


def instances(folder: Path) -> list[Instance]:
    with (folder / "verdicts.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return [
        Instance(
            folder,
            family=row["benchmark"],
            model=row["onnx"],
            spec=row["vnnlib"],
            verdict=row["verdict"],
            published_seconds=float(row["abcrown_seconds"]) if row["abcrown_result"] == row["verdict"] else None,
        )
        for row in rows
        if row["verdict"] != "open"
    ]


def outcomes(tool: str, chosen: list[Instance], seconds: float) -> Outcomes:
    def measured(one: Instance) -> tuple[str, float]:
        began = time.monotonic()
        return TOOLS[tool](one.folder / one.model, one.folder / one.spec, seconds), time.monotonic() - began

    def result(one: Instance) -> Result:
        return Result(
            *kept("vnncomp", f"{tool} {one.folder.name} {one.model} {one.spec} {seconds}", partial(measured, one))
        )

    return [(one, result(one)) for one in chosen]


COLUMNS = ["instances", "decided", "wrong", "refused", "total seconds"]


def counts(found: Outcomes) -> list[object]:
    right = sum(result.found == one.verdict for one, result in found)
    wrong = sum(result.found in ("sat", "unsat") for _, result in found) - right
    refused = sum(result.found == "refused" for _, result in found)
    return [len(found), right, wrong, refused, f"{sum(result.seconds for _, result in found):.0f}"]


def published_times(found: Outcomes, seconds: float) -> list[float]:
    times = (one.published_seconds - START_UP for one, _ in found if one.published_seconds is not None)
    return [taken for taken in times if taken <= seconds]


def family_table(found: Outcomes, seconds: float) -> str:
    families = {one.family: [pair for pair in found if pair[0].family == one.family] for one, _ in found}
    rows = [
        [name, *counts(members), len(published_times(members, seconds))]
        for name, members in (families | {"all": found}).items()
    ]
    return markdown_table(["family", *COLUMNS, "alpha-beta-CROWN decided"], rows)


def write_plot(by_set: dict[str, Outcomes], sampled: dict[str, Outcomes]) -> None:
    curves = {f"nnverify on {name} ({len(found)})": found for name, found in by_set.items()}
    curves |= {f"{tool}, on the sample": found for tool, found in sampled.items()}
    axes = figures.new_axes("share of instances decided, %", "seconds", (6.4, 4.6))
    for colour, (name, found) in zip(figures.COLOURS, curves.items()):
        times = sorted(result.seconds for one, result in found if result.found == one.verdict)
        axes.plot([100 * (k + 1) / len(found) for k in range(len(times))], times, color=colour, label=name)
    axes.set(yscale="log", xlim=(0, 100))
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    (ROOT / "reports" / "vnncomp.png").write_bytes(figures.rendered(axes.figure, "png"))


def write_report(data: Path) -> None:
    by_set = {name: outcomes("nnverify", instances(data / name), limit) for name, (_, limit) in SETS.items()}
    sample = random.Random(0).sample(instances(data / "vnncomp"), WHOLE_SAMPLE)[
        : WHOLE_SAMPLE if is_whole() else SAMPLE
    ]
    sampled = {tool: outcomes(tool, sample, SECONDS) for tool in TOOLS if tool != "nnverify"}
    write_plot(by_set, sampled)
    parts = [
        "# VNN-COMP",
        "Instances with a known verdict. Times include reading the model and the property. " + signature("vnncomp"),
        "The last column counts what alpha-beta-CROWN decided at the competitions within the same limit, after a "
        f"start-up taken as {START_UP} s. It ran on a GPU. The family `sat_relu` was not among those that it ran, and "
        "its verdicts hold by construction.",
        "![Seconds against the share of instances decided](vnncomp.png)",
    ]
    for name, (title, limit) in SETS.items():
        parts += [f"## {title}", f"In `DATA/{name}`, with {limit} s each.", family_table(by_set[name], limit)]
    parts += [
        "## Beside Marabou",
        "A seeded sample of the first set, with the same limit and one thread. Marabou runs with its default options "
        "in a new process each time, so its times include its imports, and ours do not.",
        markdown_table(["tool", *COLUMNS], [[tool, *counts(found)] for tool, found in sampled.items()]),
    ]
    (ROOT / "reports" / "vnncomp.md").write_text("\n\n".join(parts) + "\n")
