"""Build the report that compares two runs."""

import math
from collections import Counter
from dataclasses import astuple
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from nnverify.decimals import at_most
from nnverify.questions.compare.result import Change, CompareResult
from nnverify.questions.compare.stored_run import StoredRun
from nnverify.reports import figures
from nnverify.reports.pages import Report
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED

_PER_LINE, _MOST_SHOWN = 8, 24  # inputs
_GRAVEST_FIRST = (MISCLASSIFIED, FALSIFIED, UNDECIDED)
_CURVE_POINTS = 400


def comparison_report(result: CompareResult) -> Report:
    changes, runs = result.changes(), (result.first, result.second)
    shape = max((run.settings.input_shape for run in runs), key=len)
    drawn, sections = {"accuracy": _curves(result)}, {}
    for name, certifier in zip(("lost", "gained"), runs):
        chosen = [change for change in changes if (change.before == CERTIFIED) == (name == "lost")]
        chosen.sort(key=lambda change: _GRAVEST_FIRST.index(_without_proof(change)))
        shown = chosen[:_MOST_SHOWN]
        sections[name] = {"count": len(chosen), "verdicts": Counter(map(_without_proof, chosen)), "shown": shown}
        if shown and figures.picture_shape(shape) and certifier.certified_input(shown[0].row) is not None:
            drawn[name] = _pictures(shown, certifier, shape)
    summary = {"command": "compare", "data": result.first.data, **result.to_json()}
    values = {"runs": runs, "table": result.table(), "sections": sections}
    tables: dict[str, Any] = {"changes": [("index", "eps", "first", "second"), *map(astuple, changes)]}
    return Report("compare.html.jinja", summary, values, drawn, tables, {})


def _without_proof(change: Change) -> str:
    """Return the verdict of the run that does not certify the input."""
    return change.after if change.before == CERTIFIED else change.before


def _curves(result: CompareResult) -> figures.Figure:
    """Draw each run's certified share against the radius, and shade it up to the share that is not falsified."""
    axes = figures.new_axes(result.first.verdicts.radius_name, "certified share of inputs")
    runs, is_search = (result.first, result.second), not result.first.settings.eps
    end = 1.05 * max(float(run.verdicts.certified_radii.max()) if is_search else result.radii[-1] for run in runs) or 1
    radii = np.linspace(0, end, _CURVE_POINTS)[1:] if is_search else np.array(result.radii)
    for run, name, colour, marker in zip(runs, ("first", "second"), figures.COLOURS, "os"):
        verdicts = np.array(list(map(run.verdicts.verdicts, radii.tolist())))
        certified, undecided = ((verdicts == verdict).mean(axis=1) for verdict in (CERTIFIED, UNDECIDED))
        label = f"{name}: {run.model}".replace("$", r"\$")
        axes.plot(radii, certified, color=colour, marker="" if is_search else marker, label=label, clip_on=False)
        axes.fill_between(radii, certified, certified + undecided, color=colour, alpha=0.2, linewidth=0)
    axes.set(xlim=(0, end), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.figure.legend(loc="outside upper center", frameon=False)
    return axes.figure


def _pictures(changes: list[Change], certifier: StoredRun, shape: tuple[int, ...]) -> figures.Figure:
    """Draw the inputs, each with its verdict in the run that does not certify it."""
    lines = math.ceil(len(changes) / _PER_LINE)
    figure = figures.Figure(figsize=(1.25 * _PER_LINE, 1.8 * lines), layout="constrained")
    for place, change in enumerate(changes, start=1):
        point = certifier.certified_input(change.row)
        assert point is not None
        axes = figure.add_subplot(lines, _PER_LINE, place)
        figures.draw_input(axes, point, shape, (point.min(), point.max()))
        axes.set_title(f"row {change.row}\n{_without_proof(change)}\nat {at_most(change.radius)}", fontsize=9)
    return figure
