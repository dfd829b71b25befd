"""Write reports/mnist/, which shows on the networks in models/ how to train, bound and certify."""

import os
import shutil
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from measuring import ROOT, kept, markdown_table, run_command, signature
from mnist_runs import PART, PUBLISHED, Run, counts_of

from nnverify.decimals import rounded_down, rounded_up
from nnverify.reports import figures
from nnverify.shares import interval_text, percentage

CROWN_IMAGES = 500
LENET, BOUNDED = "mnist_lenet5", "mnist_lenet5_bounded"
LENET_IMAGES, LENET_RADII = 200, (0.005, 0.01, 0.015, 0.02, 0.025, 0.03, 0.04)
CAMERA_IMAGES = 200
CAMERA = {
    "rotation by up to 10°": "--transform rotation=10",
    "by up to 30°": "--transform rotation=30",
    "contrast ±20% and brightness ±0.1": "--transform contrast=0.2 --transform brightness=0.1",
}
CONSTANT_RADIUS = 0.5
CERTIFIED, STANDING, CORRECT = ("certified",), ("certified", "undecided"), ("certified", "undecided", "falsified")


@dataclass(frozen=True)
class Record:
    """A run that stands beside the published figures for the same threat."""

    run: Run
    threat: str
    published: str = ""


L2, L_INF = "--norm 2 --eps 1.58", "--eps 0.1"
L2_RECORDS = (
    Record(Run("mnist_l2", f"{L2} --no-clip", 2000), "l2 1.58", "62.8% by GloRo; 73.0% by nearest prototypes"),
    Record(Run("mnist_l2", L2, page="l2"), "l2 1.58, with pixels in [0, 1]"),
)
L_INF_RECORDS = (
    Record(Run("mnist_linf", L_INF, page="linf"), "trained with `relaxation_loss`", "98.43% by CC-IBP"),
    Record(Run("mnist_cnn", L_INF), "trained with `interval_loss`", "98.43% by CC-IBP"),
)


def _share(counts: Counter[str], verdicts: tuple[str, ...] = CERTIFIED) -> str:
    return percentage(sum(counts[verdict] for verdict in verdicts), counts["total"])


def _interval(counts: Counter[str]) -> str:
    return interval_text(counts["certified"], counts["total"])


def _named(run: Run) -> str:
    return f"[`{run.model}`]({run.page}/report.html)" if run.page else f"`{run.model}`"


def _column(record: Record, data: Path) -> dict[str, str]:
    run = record.run
    (ours,) = counts_of(run, data)
    (crown,) = counts_of(Run(run.model, f"{run.flags} --method linear", CROWN_IMAGES), data)
    (constants,) = counts_of(Run(run.model, f"{run.flags} --method lipschitz", run.images), data)
    return {
        "model": _named(run),
        "test images": f"{run.images:,}",
        "classified correctly": _share(ours, CORRECT),
        "not fooled by an attack": _share(ours, STANDING),
        "**certified**": f"**{_share(ours)}**",
        "its 95% interval": _interval(ours),
        "published, on all 10,000": record.published,
        "seconds an image, on two cores": f"{ours['seconds'] / run.images:.2g}",
        f"certified by alpha-CROWN alone, of {CROWN_IMAGES}": _share(crown),
        "by the global Lipschitz constants alone": _share(constants),
    }


def _record_table(records: tuple[Record, ...], data: Path) -> str:
    columns = [_column(record, data) for record in records]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown_table(["", *(record.threat for record in records)], rows)


def training_for_the_proof(data: Path) -> list[str]:
    return [
        "## Training for the proof",
        "`mnist_l2` has one convolution and one hidden dense layer. It was trained against the semidefinite "
        "relaxation that then certifies it, by [`relaxation_loss`](../../docs/training.md#the-models-in-models).",
        _record_table(L2_RECORDS, data),
        "The published methods do not keep the pixels in [0, 1], so only the first column compares with them. "
        "**They certify an image in one forward pass.** We solve a semidefinite program for each image, which takes "
        "the time in the table. GloRo's figure is that of its authors' 4C3F network. Nearest prototypes are no "
        "network. Their figure, and CC-IBP's below, are from the leaderboard of *SoK: Certified Robustness for Deep "
        "Neural Networks* as of June 2024. Later papers may have higher ones.",
        "In l-inf at radius 0.1, with the pixels in [0, 1], two networks with the same two convolutions give these "
        "figures. `mnist_linf` first stretches the contrast of its input, by two ReLUs a pixel that are part of the "
        "proof. CC-IBP's network, CNN7, is far larger.",
        _record_table(L_INF_RECORDS, data),
    ]


def _draw_lenet(curves: dict[str, list[float]]) -> None:
    axes = figures.new_axes("radius (l-inf norm)", f"share of {LENET_IMAGES} test images, %", (7.0, 4.2))
    styles = (("s--", figures.COLOURS[1]), ("o-", figures.COLOURS[0]), ("^-", "#666666"))
    for (label, shares), (style, colour) in zip(curves.items(), styles):
        axes.plot(LENET_RADII, shares, style, color=colour, markersize=5, label=label)
    _, ours, linear = curves.values()
    axes.fill_between(LENET_RADII, linear, ours, color=figures.COLOURS[0], alpha=0.12, linewidth=0)
    axes.set(ylim=(-2, 103), xlim=(0, 1.03 * LENET_RADII[-1]), title="A plainly trained LeNet-5")
    axes.legend(loc="lower left", frameon=False)
    (PUBLISHED / "lenet5.png").write_bytes(figures.rendered(axes.figure, "png"))


def plain_training(data: Path) -> list[str]:
    run = Run(LENET, f"--eps {','.join(map(str, LENET_RADII))}", LENET_IMAGES, page="lenet5")
    ours, linear = counts_of(run, data), counts_of(replace(run, flags=f"{run.flags} --method linear", page=""), data)
    lines = {
        "not fooled by an attack": (ours, STANDING),
        "certified by nnverify": (ours, CERTIFIED),
        "certified by alpha-CROWN": (linear, CERTIFIED),
    }
    _draw_lenet(
        {
            name: [100 * sum(counts[verdict] for verdict in verdicts) / LENET_IMAGES for counts in radii]
            for name, (radii, verdicts) in lines.items()
        }
    )
    rows = [[name, *(_share(counts, verdicts) for counts in radii)] for name, (radii, verdicts) in lines.items()]
    rows.insert(2, ["its 95% interval", *map(_interval, ours)])
    return [
        "## Plain training against CROWN",
        f"{_named(run)} was trained with no thought of verification, and classifies {_share(ours[0], CORRECT)} of "
        f"these {LENET_IMAGES} images correctly. The shaded part is what the semidefinite bounds add to the linear "
        f"ones. All radii together take {ours[0]['seconds'] / LENET_IMAGES:.2g} s an image.",
        "![Linear bounds, nnverify and an attack on LeNet-5, against the radius](lenet5.png)",
        markdown_table(["l-inf radius, with pixels in [0, 1]", *LENET_RADII], rows),
    ]


def rotations_and_lighting(data: Path) -> list[str]:
    rows = []
    for model in (LENET, "mnist_linf"):
        cells = []
        for flags in CAMERA.values():
            page = "rotation" if (model, flags) == (LENET, "--transform rotation=30") else ""
            (counts,) = counts_of(Run(model, flags, CAMERA_IMAGES, page), data)
            share = f"[{_share(counts)}]({page}/report.html)" if page else _share(counts)
            cells.append(f"{share} ({_interval(counts)}); {counts['undecided']} undecided")
        rows.append([f"`{model}`", *cells])
    return [
        "## Rotations and lighting",
        f"These shares of {CAMERA_IMAGES} images keep their class for every real angle, or for every contrast and "
        "brightness, in the range. Their 95% intervals are in brackets. Every other image is misclassified or has a "
        "counterexample, unless it is counted as undecided. The [benchmarks](../../docs/benchmarks.md#transformations) "
        "have networks that were trained for such changes, beside their published figures.",
        markdown_table(["model", *CAMERA], rows),
    ]


def _constants(model: str, data: Path) -> dict[str, str]:
    question = ["lipschitz", f"models/{model}.onnx", "--norm", "2", "--joint"]
    (bound,) = kept("mnist", " ".join(question), lambda: run_command(*question).output["bounds"])
    (counts,) = counts_of(Run(model, f"--norm 2 --eps {CONSTANT_RADIUS} --no-clip --method lipschitz"), data)
    return {
        "model": f"`{model}`",
        "the product of the layers' norms": rounded_up(bound["norm_product"], 3),
        "**proved bound**": f"**{rounded_up(bound['upper'], 3)}**",
        "steepest slope found": rounded_down(bound["lower"], 3),
        "the bound over that slope": f"{bound['upper'] / bound['lower']:.2f}",
        "classified correctly, of 10,000": _share(counts, CORRECT),
        f"certified at l2 {CONSTANT_RADIUS} by the global constants alone": _share(counts),
    }


def lipschitz_bounds(data: Path) -> list[str]:
    before, after = (_constants(model, data) for model in (LENET, BOUNDED))
    return [
        "## Lipschitz bounds",
        "The same LeNet-5 is trained plainly, and inside "
        "[`LipschitzBounded`](../../docs/training.md#a-network-with-a-given-lipschitz-constant). The constant is that "
        "of all ten scores together, in l2 and over all inputs. It lies between the proved bound and the steepest "
        "slope found.",
        markdown_table(["", "plain", "`LipschitzBounded`"], [[name, before[name], after[name]] for name in before]),
    ]


def write_reports(data: Path) -> None:
    os.chdir(ROOT)
    os.environ["NNVERIFY_CACHE"] = str(data)  # its folder mnist/ has the test set
    shutil.rmtree(PUBLISHED, ignore_errors=True)
    PUBLISHED.mkdir()
    parts = [
        "# MNIST: train, bound, certify",
        "An image is certified if it is proved to keep its correct class under every allowed change. All runs have "
        "the default settings and no time limit. Where a figure is about fewer than the 10,000 test images, they are "
        "a seeded random sample. Percentages are rounded down.",
        *training_for_the_proof(data),
        *plain_training(data),
        *rotations_and_lighting(data),
        *lipschitz_bounds(data),
        "## Method",
        f"{signature('mnist')} The seconds are those of the whole process. alpha-CROWN is our own, as "
        "`--method linear` runs it. The semidefinite proofs rest on "
        "[a randomised test](../../docs/guarantees.md#the-randomised-test), which accepts a false bound with a "
        "chance of at most 2^-64 for each proof.",
        f"A link leads to the report of a run's first {PART:,} images, or of all if there are fewer. The first test "
        "images are harder than the average, so their figures are lower. The samples, the verdicts and the "
        "certificates that those pages name stay in `build/benchmarks/`. The digits and their labels are by LeCun, "
        "Cortes and Burges.",
    ]
    (PUBLISHED / "README.md").write_text("\n\n".join(parts) + "\n")
