"""The files that present a certification run."""

import base64
import csv
import io
import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nnverify import __version__
from nnverify.analyses.robustness.certification import Certification
from nnverify.certificates.archive import FORMAT
from nnverify.certificates.claims.robustness import margin_constants, predicted
from nnverify.decimals import at_most, range_text
from nnverify.errors import InputError
from nnverify.readers.data.inputs import class_labels
from nnverify.reports import figures
from nnverify.runs.records import CERTIFIED, FALSIFIED, VERDICTS
from nnverify.storage import PathLike, write_atomically

_SHOWN = 8
_METHOD_ORDER = ("lipschitz", "linear", "shor", "range cuts", "tighter ranges")  # from the cheapest on


def write_report(result: Certification, folder: PathLike) -> None:
    folder = Path(folder)
    network = result._network
    data = result._inputs
    summary: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "model": network.name,
        "data": Path(data.data.name).name,
        "settings": {**asdict(result._settings), "scale": data.scale},
        "summary": result.summary,
        "notices": result.notices,
        "methods": _by_method(result),
        "classes": _by_class(result),
    }
    write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    write_atomically(folder / "inputs.csv", _table(result))
    write_atomically(folder / "counterexamples.npz", _counterexamples(result))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnverify.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"share": _share, "at_most": at_most, "range_text": lambda ends: range_text(*ends)}
    images = _write_figures(result, summary["methods"], folder / "figures")
    page = environment.get_template("report.html.jinja").render(
        summary, images=images, rows=data.data.indices, network=network
    )
    write_atomically(folder / "report.html", page.encode(errors="replace"))


def _share(count: int, total: int) -> str:
    """Rounded down."""
    return f"{10_000 * count // total / 100:.2f}%" if total else "-"


def _counterexamples(result: Certification) -> bytes:
    found = result.counterexamples
    network = result._network
    content = io.BytesIO()
    witnesses = np.array(list(found.values()), network.input_type).reshape(len(found), *network.input_shape)
    np.savez_compressed(content, format=FORMAT, index=np.array(list(found), dtype=int), x=witnesses)
    return content.getvalue()


def _write_figures(result: Certification, methods: dict[str, list[int]], folder: Path) -> dict[str, str]:
    """Returns each as an address that holds the picture itself."""
    drawn = {
        "accuracy": figures.accuracy(result.summary, result._settings.norm),
        "methods": figures.methods(methods, result.summary),
    }
    if result._margins is not None:
        drawn["margins"] = figures.margin_constants(margin_constants(result._network, result._margins))
    if examples := _examples(result):
        drawn["counterexamples"] = figures.counterexamples(examples, result._network.input_shape)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
    images = {}
    for name, figure in drawn.items():
        write_atomically(folder / f"{name}.pdf", figures.rendered(figure, "pdf"))
        write_atomically(folder / f"{name}.png", png := figures.rendered(figure, "png"))
        images[name] = "data:image/png;base64," + base64.b64encode(png).decode()
    return images


def _labels(result: Certification) -> list[int]:
    """As the data has them."""
    return result._inputs.data.labels.astype(int).tolist()


def _table(result: Certification) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["index", "eps", "label", "verdict", "method", "margin_bound", "seconds"])
    for record, label in zip(result._records, _labels(result)):
        for radius, entry in zip(result._settings.eps, record.verdicts):
            writer.writerow(
                [record.index, radius, label, entry.verdict, entry.method, entry.margin_bound, f"{entry.seconds:.4f}"]
            )
    return text.getvalue()


def _by_method(result: Certification) -> dict[str, list[int]]:
    """How many inputs each method certified, per radius."""
    radii = range(len(result._settings.eps))
    counts = Counter(
        (entry.method, k)
        for record in result._records
        for k, entry in enumerate(record.verdicts)
        if entry.verdict == CERTIFIED
    )
    found = {name for name, _ in counts}
    names = [name for name in _METHOD_ORDER if name in found] + sorted(found - set(_METHOD_ORDER))
    return {name: [counts[name, k] for k in radii] for name in names}


def _by_class(result: Certification) -> list[dict[str, int]]:
    """At the largest radius."""
    labels = _labels(result)
    counts = Counter(zip(labels, (record.verdicts[-1].verdict for record in result._records)))
    return [
        {"label": label, "total": labels.count(label), **{name: counts[label, name] for name in VERDICTS}}
        for label in sorted(set(labels))
    ]


def _examples(result: Certification) -> list[figures.Example]:
    falsified = [(k, record) for k, record in enumerate(result._records) if record.witness is not None]
    examples = []
    classes = class_labels(result._network)
    for k, record in falsified[:_SHOWN]:
        witness = np.asarray(record.witness, float)
        first = [entry.verdict for entry in record.verdicts].index(FALSIFIED)
        example = figures.Example(
            row=record.index,
            radius=result._settings.eps[first],
            label=_labels(result)[k],
            predicted=classes[predicted(result._network(witness))[0]],
            original=result._inputs[k],
            witness=witness,
        )
        examples.append(example)
    return examples
