"""Certify the networks in models/ on the MNIST test set, and write reports/mnist/. A stopped run resumes.

Usage: python scripts/mnist_reports.py [DATA] [--jobs N]
"""

import argparse
import json
import shutil
from pathlib import Path
from typing import Any

import nnverify
from nnverify.reports import figures

ROOT = Path(__file__).parent.parent
RADII = (0.01, 0.025, 0.05, 0.075, 0.1)
NETWORKS = {
    "mnist_certified": "784-500-10, adversarial training with the penalty",
    "mnist_adversarial": "784-500-10, adversarial training",
    "mnist_plain": "784-500-10, plain training",
    "mnist_small": "784-32-16-10, adversarial training with the penalty",
    "mnist_conv": "one convolution, adversarial training with the penalty",
}


def draw(summaries: dict[str, Any], path: Path) -> None:
    axes = figures.new_axes("radius (l-inf norm)", "share of the 10,000 test images, %", (7.0, 4.4))
    for colour, (name, rows) in zip(figures.COLOURS, summaries.items()):
        if NETWORKS[name].startswith("784-500"):
            certified = [100 * row["certified"] / row["total"] for row in rows]
            standing = [100 * (row["certified"] + row["undecided"]) / row["total"] for row in rows]
            axes.plot(RADII, certified, "o-", color=colour, markersize=4, label=NETWORKS[name].split(", ")[1])
            axes.fill_between(RADII, certified, standing, color=colour, alpha=0.25, linewidth=0)
    axes.set(ylim=(0, 100), xlim=(0, 0.105), title="Certified accuracy of 784-500-10; shaded: undecided")
    axes.legend(loc="lower left", frameon=False)
    path.write_bytes(figures.rendered(axes.figure, "png"))


def table(summaries: dict[str, Any]) -> str:
    lines = ["| network | clean | " + " | ".join(map(str, RADII)) + " |", "|---" * (2 + len(RADII)) + "|"]
    for name, rows in summaries.items():
        cells = [f"{row['certified']:,} ({row['undecided']})" for row in rows]
        clean = rows[0]["total"] - rows[0]["misclassified"]
        lines.append(f"| [`{name}`]({name}/report.html): {NETWORKS[name]} | {clean:,} | " + " | ".join(cells) + " |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="?", default="mnist", help="a folder with the test set; by default it is downloaded"
    )
    parser.add_argument("--jobs", type=int)
    options, summaries = parser.parse_args(), {}
    published = ROOT / "reports" / "mnist"
    for name in NETWORKS:
        run = ROOT / "build" / "mnist" / name  # its journal of proofs is too large to publish
        print(
            name,
            nnverify.certify(ROOT / "models" / f"{name}.onnx", options.data, eps=RADII, out=run, jobs=options.jobs),
            flush=True,
        )
        left_out = shutil.ignore_patterns("results.jsonl", "run.json", "counterexamples.npz", "inputs.csv", "*.png")
        shutil.copytree(run, published / name, ignore=left_out, dirs_exist_ok=True)
        summaries[name] = json.loads((run / "summary.json").read_text())["summary"]
    draw(summaries, published / "accuracy.png")
    (published / "README.md").write_text(
        "# MNIST reports\n\n"
        "Of the 10,000 test images: those classified correctly, and at each l-inf radius those certified, with the "
        "undecided in brackets. Regions are clipped to [0, 1]; the method is `auto` with no timeout.\n\n"
        f"{table(summaries)}\n\n![Certified accuracy against the radius](accuracy.png)\n\n"
        "`python scripts/mnist_reports.py` writes this folder. It leaves the full runs, with the verdict on each "
        "image and the counterexamples, in `build/mnist/`. The digits and their labels are by LeCun, Cortes "
        "and Burges.\n"
    )


if __name__ == "__main__":
    main()
