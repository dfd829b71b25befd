"""Run `certify` on the MNIST test set, for `mnist_reports.py`. The working directory must be the repository's root."""

import shutil
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import ROOT, kept, run_command, work_folder

from nnverify.readers.data.datasets import read_dataset

PUBLISHED = ROOT / "reports" / "mnist"
TEST_IMAGES = 10_000
PART = 1000  # images for one command; its counts are kept, so a stopped run loses little


@dataclass(frozen=True)
class Run:
    """A model of models/ with the flags of a question. It gets all test images, or a seeded sample of them.

    With a `page`, the report of the first part is published under that name.
    """

    model: str
    flags: str
    images: int = TEST_IMAGES
    page: str = ""


def _data_flags(run: Run, data: Path) -> list[str]:
    if run.images == TEST_IMAGES:
        return ["--data", "mnist"]
    # The first half of the test set is harder than the second, so its first rows are no fair sample.
    digits = read_dataset(data / "mnist")
    chosen = np.random.default_rng(0).permutation(TEST_IMAGES)[: run.images]
    sample = work_folder().relative_to(ROOT) / f"sample_{run.images}.npz"
    np.savez(sample, x=digits.values[chosen], y=digits.labels[chosen])
    return ["--data", str(sample)]


def _part(arguments: list[str]) -> list[dict[str, Any]]:
    found = run_command("certify", *arguments)
    return [counts | {"seconds": found.seconds} for counts in found.output["summary"]]


def counts_of(run: Run, data: Path) -> list[Counter[str]]:
    """Return for each radius the number of each verdict, the `total`, and the `seconds` for all radii together."""
    question = [f"models/{run.model}.onnx", *_data_flags(run, data), *run.flags.split()]
    folder = work_folder().relative_to(ROOT) / run.page
    # Each command proves the global constants anew, and they are all the work of that method.
    size = run.images if "--method lipschitz" in run.flags else PART
    parts = []
    for start in range(0, run.images, size):
        arguments = [*question, "--rows", f"{start}:{min(start + size, run.images)}"]
        arguments += ["--out", str(folder)] if run.page and not start else []
        parts.append(kept("mnist", " ".join(arguments), partial(_part, arguments)))
    if run.page:  # the journal and the certificate are too large to publish
        (PUBLISHED / run.page).mkdir()
        for name in ("report.html", "summary.json"):
            shutil.copy(folder / name, PUBLISHED / run.page)
    names = ("total", "certified", "falsified", "misclassified", "undecided", "seconds")
    return [Counter({name: sum(counts[name] for counts in radius) for name in names}) for radius in zip(*parts)]
