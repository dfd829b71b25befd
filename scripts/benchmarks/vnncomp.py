"""Run the VNN-COMP instances, and a seeded sample on Marabou too. Writes reports/vnncomp.md; a stopped run resumes.

Usage: python scripts/benchmarks/vnncomp.py DATA [--seconds S]
"""

import argparse
import csv
import json
import random
import subprocess
import sys
import time
from pathlib import Path

from measuring import ROOT, machine, markdown_table

import nnverify
from nnverify.reports import figures

CACHE = ROOT / "build" / "vnncomp.jsonl"
SAMPLE = 60
MARABOU = """
import sys
from maraboupy import Marabou
network = Marabou.read_onnx(sys.argv[1])
options = Marabou.createOptions(verbosity=0)
print("verdict", network.solve(propertyFilename=sys.argv[2], verbose=False, options=options)[0])
"""


def ours(model: Path, spec: Path, seconds: float) -> str:
    return nnverify.verify(model, spec, timeout=seconds).verdict


def marabou(model: Path, spec: Path, seconds: float) -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-c", MARABOU, model, spec], capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return "timeout"
    return next((line.split()[1] for line in done.stdout.splitlines() if line.startswith("verdict ")), "error")


def counts(results: list[dict]) -> list[object]:
    decided = [result for result in results if result["found"] in ("sat", "unsat")]
    right = sum(result["found"] == result["verdict"] for result in decided)
    errors = sum(result["found"] == "error" for result in results)
    return [len(results), right, len(decided) - right, errors, f"{sum(result['seconds'] for result in results):.0f}"]


def write_report(results: list[dict], seconds: float) -> None:
    own, theirs = ([result for result in results if result["tool"] == tool] for tool in ("ours", "marabou"))
    sampled = [result for result in own if result["row"] in {other["row"] for other in theirs}]
    curves = {f"nnverify, all {len(own)}": own, "nnverify, the sample": sampled, "Marabou, the sample": theirs}
    axes = figures.new_axes("share of instances decided, %", "seconds")
    for colour, (name, found) in zip(figures.COLOURS, curves.items()):
        times = sorted(result["seconds"] for result in found if result["found"] == result["verdict"])
        axes.plot([100 * (k + 1) / len(found) for k in range(len(times))], times, color=colour, label=name)
    axes.set(yscale="log", xlim=(0, 100))
    axes.legend(frameon=False)
    (ROOT / "reports" / "vnncomp.png").write_bytes(figures.rendered(axes.figure, "png"))
    columns = ["instances", "decided", "wrong", "errors", "total seconds"]
    families = dict.fromkeys(result["benchmark"] for result in own)
    by_family = [[name, *counts([result for result in own if result["benchmark"] == name])] for name in families]
    parts = [
        "# VNN-COMP",
        f"Instances of VNN-COMP 2021 and 2022 on which the competing tools agreed, with {seconds:g} s and one thread "
        f"each, on {machine()}. `python scripts/benchmarks/vnncomp.py DATA` writes this page. At the competitions, "
        "on other hardware and with longer limits, alpha-beta-CROWN decided 282 of them.",
        markdown_table(["family", *columns], [*by_family, ["all", *counts(own)]]),
        "## Beside Marabou",
        "A seeded sample, with the same limit. Marabou runs with its default options in a new process each time, "
        "so its times include about a second of imports, and ours do not. An error is an instance that it "
        "could not read.",
        markdown_table(["tool", *columns], [["nnverify", *counts(sampled)], ["Marabou", *counts(theirs)]]),
        "![Seconds against the share of instances decided](vnncomp.png)",
    ]
    (ROOT / "reports" / "vnncomp.md").write_text("\n\n".join(parts) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    folder = options.data / "vnncomp"
    with (folder / "verdicts.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    CACHE.parent.mkdir(exist_ok=True)
    CACHE.touch()
    results = list(map(json.loads, CACHE.read_text().splitlines()))
    for tool, chosen in ((ours, range(len(rows))), (marabou, random.Random(0).sample(range(len(rows)), SAMPLE))):
        for k in sorted(set(chosen) - {result["row"] for result in results if result["tool"] == tool.__name__}):
            began = time.monotonic()
            found = tool(folder / rows[k]["onnx"], folder / rows[k]["vnnlib"], options.seconds)
            results.append(
                {**rows[k], "tool": tool.__name__, "row": k, "found": found, "seconds": time.monotonic() - began}
            )
            with CACHE.open("a") as stream:
                stream.write(json.dumps(results[-1]) + "\n")
    write_report(results, options.seconds)


if __name__ == "__main__":
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)
    main()
