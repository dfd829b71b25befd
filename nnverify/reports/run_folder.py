"""The files that present a certification run."""

import base64
import csv
import io
import json
from collections import Counter
from dataclasses import astuple
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nnverify import __version__
from nnverify.analyses.robustness.certification import Certification
from nnverify.analyses.robustness.one_input import CERTIFIED, FALSIFIED, VERDICTS, predicted
from nnverify.certificates.claims.robustness import class_count, constants_of
from nnverify.errors import InputError
from nnverify.reports import figures
from nnverify.runs.journal import FORMAT
from nnverify.storage import PathLike, write_atomically

_SHOWN = 8


def write_report(result: Certification, folder: PathLike) -> None:
    folder, network, data = Path(folder), result._network, result._inputs
    summary: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "model": network.name,
        "data": Path(data.data.name).name,
        "settings": {**result._settings, "scale": data.scale},
        "summary": result.summary,
        "notices": result.notices,
        "methods": _by_method(result),
        "classes": _by_class(result),
    }
    write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    write_atomically(folder / "inputs.csv", _table(result))
    found, arrays = result.counterexamples, io.BytesIO()
    witnesses = np.array(
        [record.witness for record in result._records if record.witness is not None], network.input_type
    )
    np.savez_compressed(
        arrays,
        format=FORMAT,
        index=np.array(list(found), dtype=int),
        x=witnesses.reshape(len(found), *network.input_shape),
    )
    write_atomically(folder / "counterexamples.npz", arrays.getvalue())

    examples, constants = (_examples(result), constants_of(network, result._constants and result._constants["claim"]))
    drawn = {
        "accuracy": figures.accuracy(result.summary, result._settings["norm"]),
        "methods": figures.methods(summary["methods"], result.summary),
    }
    if result._constants is not None:
        drawn["margins"] = figures.margin_constants(constants)
    if examples:
        drawn["counterexamples"] = figures.counterexamples(examples, network.input_shape)
    try:
        (folder / "figures").mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder / 'figures'}: cannot be made: {error.strerror}") from None
    images = {}
    for name, figure in drawn.items():
        write_atomically(folder / "figures" / f"{name}.pdf", figures.rendered(figure, "pdf"))
        write_atomically(folder / "figures" / f"{name}.png", png := figures.rendered(figure, "png"))
        images[name] = "data:image/png;base64," + base64.b64encode(png).decode()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnverify.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["share"] = lambda count, total: f"{10_000 * count // total / 100:.2f}%" if total else "-"
    page = environment.get_template("report.html.jinja").render(
        summary, images=images, rows=data.data.indices, network=network
    )
    write_atomically(folder / "report.html", page.encode(errors="replace"))


def _table(result: Certification) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["index", "eps", "label", "verdict", "method", "margin_bound", "seconds"])
    for record, label in zip(result._records, result._inputs.labels.tolist()):
        for radius, entry in zip(result._settings["eps"], record.verdicts):
            writer.writerow([record.index, radius, label, *astuple(entry)[:3], f"{entry.seconds:.4f}"])
    return text.getvalue()


def _by_method(result: Certification) -> dict[str, list[int]]:
    """How many inputs each method certified, per radius."""
    radii = range(len(result._settings["eps"]))
    counts = Counter(
        (entry.method, k)
        for record in result._records
        for k, entry in enumerate(record.verdicts)
        if entry.verdict == CERTIFIED
    )
    cheapest = ["lipschitz", "linear", "shor"]
    names = sorted(
        {name for name, _ in counts}, key=lambda name: (cheapest.index(name) if name in cheapest else 3, name)
    )
    return {name: [counts[name, k] for k in radii] for name in names}


def _by_class(result: Certification) -> list[dict[str, int]]:
    """At the largest radius."""
    labels = result._inputs.labels.tolist()
    counts = Counter(zip(labels, (record.verdicts[-1].verdict for record in result._records)))
    present = [label for label in range(class_count(result._network)) if label in labels]
    return [
        {"label": label, "total": labels.count(label), **{name: counts[label, name] for name in VERDICTS}}
        for label in present
    ]


def _examples(result: Certification) -> list[dict[str, Any]]:
    data, examples = result._inputs, list[dict[str, Any]]()
    for k, record in enumerate(result._records):
        if record.witness is not None and len(examples) < _SHOWN:
            radius = result._settings["eps"][[entry.verdict for entry in record.verdicts].index(FALSIFIED)]
            examples.append(
                {
                    "index": record.index,
                    "radius": radius,
                    "label": data.labels[k],
                    "original": data[k],
                    "witness": record.witness.astype(float),
                    "predicted": predicted(result._network(record.witness))[0],
                }
            )
    return examples
