"""The files that present a certification run."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.certificates.claims.robustness import margin_constants
from nnverify.decimals import at_least
from nnverify.questions.certify.report_sections import advice, feature_names, region_text, undecided_inputs
from nnverify.questions.certify.result import Certification
from nnverify.readers.data.labelled import predicted
from nnverify.reports import figures
from nnverify.reports.inputs import is_listed
from nnverify.reports.pages import Report
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED, VERDICTS
from nnverify.spec.transformations.parameters import KINDS, size_name

_SHOWN, _LISTED = 8, 3  # counterexamples, as pictures and in a table
_DEGREES = "\N{DEGREE SIGN}"
_METHOD_ORDER = ("lipschitz", "linear", "shor", "range cuts", "tighter ranges", "pair cuts")  # from the cheapest on


def certification_report(result: Certification) -> Report:
    network, data = result._network, result._labelled.inputs
    class_place = -1 if result._settings.eps else len(result.radii) // 2
    summary: dict[str, Any] = {
        "model": network.name,
        "data": Path(data.data.name).name,
        "read": result._labelled.description,
        "settings": {**asdict(result._settings), "scale": data.scale},
        "summary": result.summary,
        "notices": result.notices,
        "methods": _by_method(result),
        "classes": _by_class(result, class_place),
    }
    tables: dict[str, Any] = {"inputs": _input_rows(result)}
    if not result._settings.eps:
        summary["mean_certified_radius"] = float(result.certified_radii.mean())
        radii = zip(data.data.indices.tolist(), result.certified_radii.tolist(), result.falsified_radii.tolist())
        tables["radii"] = [("index", "certified_radius", "falsified_radius"), *radii]
    witnesses = [record.witness for record in result._records if record.witness is not None]
    points = np.array(witnesses, None if witnesses else network._stored_type).reshape(-1, *network.input_shape)
    arrays = {"counterexamples": {"index": np.array(list(result.counterexamples), dtype=int), "x": points}}
    transformation, parameters = result._settings.transformation, result.counterexample_parameters.values()
    for name in transformation.axes if transformation else ():
        arrays["counterexamples"][name] = np.array([found[name] for found in parameters])
    is_table = is_listed(network) and not transformation
    examples, drawn = _examples(result), _figures(result, summary["methods"])
    if examples and not is_table:
        shape = transformation.stored_shape if transformation else network.input_shape
        drawn["counterexamples"] = figures.counterexamples(examples, shape)
    shown = {
        "network": network,
        "counts": result._counts,
        "transformation": transformation,
        "has_radius": result._has_radius,
        "unit": f" {KINDS[result._searched].unit}".rstrip() if result._searched else "",
        "radius_name": result.radius_name,
        "size_name": _size_axis(result)[0] if _has_size_curve(result) else "",
        "class_radius": result.radii[class_place],
        "region": region_text(result),
        "undecided": undecided_inputs(result),
        "advice": advice(result),
        "is_multi_label": result._labelled.classes is None and result._labelled.tolerance is None,
        "listed": examples[:_LISTED] if is_table else [],
        "features": feature_names(result),
    }
    return Report("certify.html.jinja", summary, shown, drawn, tables, arrays)


def _has_size_curve(result: Certification) -> bool:
    """Return whether the run has one transformation and one radius, so that its curve is against the size."""
    return result._settings.transformation is not None and len(result._settings.eps) == 1


def _size_axis(result: Certification) -> tuple[str, float]:
    """Return the name of the transformation's size, and its value. Several ranges shrink together."""
    transformation = result._settings.transformation
    assert transformation is not None
    first, *others = transformation.sized or transformation.ranges
    if others or not (first.has_size and first.high):
        return f"size, in % of {'each' if others else 'the'} range", 100.0
    return size_name(first.name), first.high


def _size_curve(result: Certification) -> figures.Figure:
    """Draw the certified share against the size. An input without `shares` has only its verdict at the whole size."""
    by_verdict = {CERTIFIED: (1, np.inf), FALSIFIED: (0, 1), MISCLASSIFIED: (0, 0), UNDECIDED: (0, np.inf)}
    name, size = _size_axis(result)
    shares = np.array([record.shares or by_verdict[record.verdicts[0].verdict] for record in result._records])
    return figures.whole_curve(size * shares[:, 0], size * shares[:, 1], name, size)


def _figures(result: Certification, methods: dict[str, list[int]]) -> dict[str, figures.Figure]:
    name, classes = result.radius_name, result._labelled.classes
    if _has_size_curve(result):
        drawn = {"accuracy": _size_curve(result)}
    elif result._settings.eps:
        at_inputs = "on target" if result._settings.tolerance is not None else "clean accuracy"
        drawn = {"accuracy": figures.accuracy(result.summary, name, at_inputs)}
    else:
        drawn = {"accuracy": figures.whole_curve(result.certified_radii, result.falsified_radii, name)}
    if not result._settings.transformation:
        drawn["methods"] = figures.methods(methods, result.summary)
    if result._margins is not None and classes is not None:
        drawn["margins"] = figures.margin_constants(margin_constants(result._network, result._margins), classes.names)
    return drawn


def _input_rows(result: Certification) -> list[list[Any]]:
    """Return the rows of inputs.csv. Labels are as the data has them, and their names get a column if they differ."""
    classes, numbers = result._labelled.classes, result._labelled.labels.tolist()
    has_names = classes is not None and classes.names != list(map(str, classes.labels))
    rows = []
    for record, number in zip(result._records, numbers):
        label = "" if classes is None else classes.labels[number]
        name = [classes.names[number]] if classes and has_names else []
        for radius, entry in zip(record.radii or result._settings.eps or (0.0,), record.verdicts):
            rows.append(
                [
                    record.index,
                    radius,
                    label,
                    entry.verdict,
                    entry.method,
                    entry.margin_bound,
                    f"{entry.seconds:.4f}",
                    *name,
                ]
            )
    header = ["index", "size" if result._searched else "eps", "label", "verdict", "method", "margin_bound", "seconds"]
    return [[*header, "class"] if has_names else header, *rows]


def _by_method(result: Certification) -> dict[str, list[int]]:
    """Count the inputs that each method certified, at each radius."""
    counts = Counter(
        (entry.method, k)
        for record in result._records
        for k, entry in enumerate(result._entries(record))
        if entry.verdict == CERTIFIED
    )
    found = {name for name, _ in counts}
    names = [name for name in _METHOD_ORDER if name in found] + sorted(found - set(_METHOD_ORDER))
    return {name: [counts[name, k] for k in range(len(result.radii))] for name in names}


def _by_class(result: Certification, place: int) -> list[dict[str, Any]]:
    """Count the verdicts of each class, at the radius with this index."""
    if (classes := result._labelled.classes) is None:
        return []
    numbers = classes.numbers.tolist()
    counts = Counter(zip(numbers, (result._entries(record)[place].verdict for record in result._records)))
    return [
        {"label": classes.labels[k], "name": classes.names[k], "total": numbers.count(k)}
        | {verdict: counts[k, verdict] for verdict in VERDICTS}
        for k in sorted(set(numbers))
    ]


def _examples(result: Certification) -> list[figures.Example]:
    """Return the first few counterexamples, with what the model makes of them."""
    falsified = [(k, record) for k, record in enumerate(result._records) if record.witness is not None]
    classes, radii, examples = result._labelled.classes, result.falsified_radii, []
    for k, record in falsified[:_SHOWN]:
        original, witness = result._labelled.inputs[k], np.asarray(record.witness, float)
        outputs = result._network.scores(np.array([original, witness]))
        if classes is None and result._labelled.tolerance is None:
            before, after = (f"labels {np.flatnonzero(scores > 0).tolist()}" for scores in outputs)
        elif classes is None:
            moved = np.abs(outputs[1] - outputs[0]).argmax()
            name = f"output {moved} is" if outputs.shape[1] > 1 else "output"
            before, after = (f"{name} {value:.5g}" for value in outputs[:, moved])
        else:
            before, after = (
                f"read as {classes.names[classes.numbers[k]]}",
                f"read as {classes.names[predicted(outputs)[1]]}",
            )
        parameters = result.counterexample_parameters.get(record.index, {}).items()
        lines = [f"{name} {value:.3g}{_DEGREES * (name in ('rotation', 'shear'))}" for name, value in parameters]
        lines += [f"noise {at_least(radii[k])}"] if lines and radii[k] and not result._searched else []
        examples.append(
            figures.Example(record.index, float(radii[k]), before, after, original, witness, "\n".join(lines))
        )
    return examples
