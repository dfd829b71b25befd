"""Describe the data that was read, in a few lines that a user can compare with what they meant."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from nnverify.errors import quoted
from nnverify.readers.data.dataset import Dataset
from nnverify.readers.data.labels import is_one_hot

_MOST_CLASSES = 20


def described(data: Dataset, scale: float | None, labels: Iterable[str] | None) -> dict[str, str]:
    """Return the lines of the description by title. `labels` has each row's class name, in the order of the classes."""
    rows = f"{len(data.indices):,}"
    if len(data.indices) < data.total:
        rows += f" of {data.total:,}, from {data.indices[0]} to {data.indices[-1]}"
    low, high = float(data.values.min()), float(data.values.max())
    lines = {"rows": rows, "shape": str(data.values.shape[1:]), "range": f"{low:g} to {high:g}"}
    if scale is not None:
        lines["scaling"] = (
            "none" if scale == 1 else f"divided by {scale:g}, which gives {low / scale:g} to {high / scale:g}"
        )
    if data.columns is not None and data.columns.label:
        lines["labels"] = data.columns.label
    if labels is not None:
        counts = list(Counter(labels).items())
        shown = [f"{name if name.isalnum() else quoted(name)}: {count:,}" for name, count in counts[:_MOST_CLASSES]]
        more = f", and {len(counts) - _MOST_CLASSES:,} more" if len(counts) > _MOST_CLASSES else ""
        lines["classes"] = ", ".join(shown) + more
    return lines


def label_texts(data: Dataset) -> list[str] | None:
    """Return the sorted class names of the rows, as far as they are known without a model.

    It is None if there are no labels, or if they are the targets of a regression.
    """
    if data.labels is None:
        return None
    labels = data.labels.argmax(axis=1) if is_one_hot(data.labels) else data.labels
    if labels.size != len(labels) or (labels.dtype.kind == "f" and np.any(labels % 1 != 0)):
        return None
    if labels.dtype.kind == "U":
        return sorted(labels.ravel().tolist())
    names = dict(enumerate(data.class_names))
    return [names.get(label, str(label)) for label in sorted(labels.ravel().astype(int).tolist())]
