"""Certify images under transformations, for `run.py`."""

from pathlib import Path
from typing import NamedTuple

from measuring import ROOT, is_whole, markdown_table, run_command


class Row(NamedTuple):
    """One run. It takes the first `sample` images, or with `--whole` the first `whole` ones."""

    network: str
    transform: str
    published: str
    sample: int
    whole: int


LENET = "models/mnist_lenet5"
ROWS = (
    Row("mnist_rotation", "rotation=30", "94.2%", 1000, 1000),
    Row("mnist_translation", "translation=2", "89.8%", 200, 1000),
    Row("mnist_four", "scale=0.05 rotation=5 contrast=0.05 brightness=0.01", "92.6%", 500, 1000),
    Row("cifar_rotation", "rotation=10", "63.2%, on other images", 200, 200),
    Row(LENET, "rotation=15", "", 1000, 1000),
    Row(LENET, "contrast=0.3 brightness=0.2", "", 200, 1000),
    Row(LENET, "blur=1.5", "", 100, 100),
    Row(LENET, "patch=2", "", 40, 100),
)


def transformations(data: Path, unit: float, scratch: Path) -> str:
    lines = []
    for row in ROWS:
        count = row.whole if is_whole() else row.sample
        model = (ROOT if row.network == LENET else data / "transformations") / f"{row.network}.onnx"
        images = data / ("benchmarks/cifar_sdp200.npz" if row.network.startswith("cifar") else "mnist")
        flags = [f"--transform={size}" for size in row.transform.split()]
        run = run_command("certify", model, "--data", images, "--rows", f"0:{count}", *flags)
        (counts,) = run.output["summary"]
        found = [f"{counts['certified'] / count:.1%}", counts["undecided"], f"{run.seconds / count:.3f}"]
        lines.append([model.stem, row.transform, count, *found, f"{run.megabytes:.0f}", row.published])
    header = ["network", "transformation", "first images", "certified", "undecided", "seconds an image", "MB"]
    return markdown_table([*header, "published"], lines)


SECTIONS = (transformations,)
