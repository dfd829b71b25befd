"""Certify the networks in models/ on the MNIST test set, for reports/mnist/."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from measuring import ROOT, is_whole, kept, markdown_table, run_command, signature, work_folder

from nnverify.reports import figures

PUBLISHED = ROOT / "reports" / "mnist"
DENSE_RADII = (0.01, 0.025, 0.05, 0.075, 0.1)
LENET_RADII = (0.005, 0.01, 0.015, 0.02, 0.025, 0.03, 0.04)


@dataclass(frozen=True)
class Run:
    model: str
    description: str
    radii: tuple[float, ...] = DENSE_RADII
    images: int = 10_000
    sampled: int = 1000
    method: str = "auto"
    suffix: str = ""

    @property
    def name(self) -> str:
        return self.model + self.suffix

    @property
    def rows(self) -> int:
        return self.images if is_whole() else self.sampled


LENET = Run("mnist_lenet5", "LeNet-5, plain training", LENET_RADII, images=1000, sampled=50)
LENET_LINEAR = replace(LENET, description="the same, with linear bounds alone", method="linear", suffix="_linear")
CNN = Run("mnist_cnn", "two convolutions, with the interval loss", (0.1,), sampled=10_000)
CNN_LINEAR = replace(CNN, description="the same, with linear bounds alone", method="linear", suffix="_linear")
RUNS = (
    LENET,
    LENET_LINEAR,
    CNN,
    CNN_LINEAR,
    Run("mnist_cnn_adversarial", "the same recipe without that loss", (0.1,), images=100, sampled=10),
    Run("mnist_certified", "784-500-10, adversarial training with the penalty"),
    Run("mnist_adversarial", "784-500-10, adversarial training"),
    Run("mnist_plain", "784-500-10, plain training", images=1000, sampled=200),
    Run("mnist_small", "784-32-16-10, adversarial training with the penalty", images=1000),
    Run("mnist_conv", "one convolution, adversarial training with the penalty", images=1000),
)
DRAWN = ("mnist_certified", "mnist_adversarial", "mnist_plain")
Summaries = dict[Run, list[dict[str, Any]]]


def _shares(rows: list[dict[str, Any]], *verdicts: str) -> list[float]:
    return [100 * sum(row[name] for name in verdicts) / row["total"] for row in rows]


def draw_lenet(summaries: Summaries, path: Path) -> None:
    axes = figures.new_axes("radius (l-inf norm)", f"share of {LENET.rows} test images, %", (7.0, 4.2))
    ours, linear = _shares(summaries[LENET], "certified"), _shares(summaries[LENET_LINEAR], "certified")
    attacked = _shares(summaries[LENET], "certified", "undecided")
    axes.plot(LENET.radii, attacked, "s--", color=figures.COLOURS[1], label="not fooled by an attack")
    axes.plot(LENET.radii, ours, "o-", color=figures.COLOURS[0], markersize=4, label="certified by nnverify")
    axes.plot(LENET.radii, linear, "^-", color="#666666", markersize=5, label="certified by linear bounds")
    axes.fill_between(LENET.radii, linear, ours, color=figures.COLOURS[0], alpha=0.12, linewidth=0)
    axes.set(ylim=(-2, 103), xlim=(0, 1.03 * LENET.radii[-1]), title="A plainly trained LeNet-5")
    axes.legend(loc="lower left", frameon=False)
    path.write_bytes(figures.rendered(axes.figure, "png"))


def draw(summaries: Summaries, path: Path) -> None:
    axes = figures.new_axes("radius (l-inf norm)", "share of the test images, %", (7.0, 4.2))
    for colour, run in zip(figures.COLOURS, (run for run in summaries if run.name in DRAWN)):
        certified, standing = _shares(summaries[run], "certified"), _shares(summaries[run], "certified", "undecided")
        axes.plot(run.radii, certified, "o-", color=colour, markersize=4, label=run.model)
        axes.fill_between(run.radii, certified, standing, color=colour, alpha=0.25, linewidth=0)
    axes.set(ylim=(0, 100), xlim=(0, 1.03 * DENSE_RADII[-1]), title="Certified accuracy; shaded: undecided")
    axes.legend(loc="lower left", frameon=False)
    path.write_bytes(figures.rendered(axes.figure, "png"))


def tables(summaries: Summaries) -> str:
    """One for the runs that share their radii."""
    by_radii: dict[tuple[float, ...], list[list[str]]] = {}
    for run, rows in summaries.items():
        name = f"[`{run.model}`]({run.name}/report.html)" if run.method == "auto" else f"`{run.model}`"
        cells = [f"{name}: {run.description}", f"{run.rows:,}", f"{run.rows - rows[0]['misclassified']:,}"]
        by_radii.setdefault(run.radii, []).append(
            cells + [f"{row['certified']:,} ({row['undecided']})" for row in rows]
        )
    return "\n\n".join(markdown_table(["network", "images", "clean", *radii], rows) for radii, rows in by_radii.items())


def summary_of(run: Run) -> list[dict[str, Any]]:
    """By the command that its page shows. The journal and the certificate are too large to publish."""
    folder = (work_folder() / run.name).relative_to(ROOT)
    options = ["--data", "mnist", "--eps", ",".join(map(str, run.radii)), "--rows", f":{run.rows}"]
    options += ["--out", str(folder)] if run.method == "auto" else ["--method", run.method]
    summary = kept(
        "mnist",
        f"{run.model} {options}",
        lambda: run_command("certify", f"models/{run.model}.onnx", *options).output["summary"],
    )
    if run.method == "auto":
        (PUBLISHED / run.name).mkdir()
        for name in ("report.html", "summary.json"):
            shutil.copy(folder / name, PUBLISHED / run.name)
    return summary


def write_reports(data: Path) -> None:
    os.chdir(ROOT)
    os.environ["NNVERIFY_CACHE"] = str(data)  # its folder mnist/ has the test set
    shutil.rmtree(PUBLISHED, ignore_errors=True)
    PUBLISHED.mkdir()
    summaries = {run: summary_of(run) for run in RUNS}
    draw_lenet(summaries, PUBLISHED / "lenet5.png")
    draw(summaries, PUBLISHED / "accuracy.png")
    proved, linear = (summaries[run][0]["certified"] for run in (CNN, CNN_LINEAR))
    parts = [
        "# MNIST reports",
        "![Linear bounds, nnverify and an attack on LeNet-5, against the radius](lenet5.png)",
        "The shaded part is what the semidefinite bounds add on a network that was trained with no thought of "
        "verification. The linear bounds are those of `--method linear`: CROWN's, with optimised slopes.",
        "A network that was trained for linear bounds has little need of them. Of the "
        f"{proved:,} images that `mnist_cnn` has certified, linear bounds alone certify {linear:,}. So that "
        "figure comes almost wholly from its training and from linear bounds.",
        "Of the first test images, the tables count those classified correctly, and at each l-inf radius those "
        "certified, with the undecided in brackets. Regions are clipped to [0, 1], and there is no time limit. "
        "[Training](../../docs/training.md#the-models-in-models) has the recipes.",
        tables(summaries),
        "![Certified accuracy of the dense networks against the radius](accuracy.png)",
        f"{signature('mnist')} The full runs, with each verdict, the counterexamples and the certificates that the "
        "pages name, stay in `build/benchmarks/`. The digits and their labels are by LeCun, Cortes and Burges.",
    ]
    (PUBLISHED / "README.md").write_text("\n\n".join(parts) + "\n")
