"""The files that present the ranges of outputs or of derivatives."""

from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.questions.ranges.result import BoundsResult, JacobianResult
from nnverify.reports import figures
from nnverify.reports.inputs import input_names, is_listed
from nnverify.reports.pages import Report

_MOST_DRAWN, _MOST_PICTURES = 50, 10
_ROW_HEIGHT = 0.22  # inches
_LARGEST = 1e100  # that is drawn


def ranges_report(result: BoundsResult | JacobianResult, network: Network) -> Report:
    regions, is_jacobian = result._regions.outer, isinstance(result, JacobianResult)
    ends = result.lower, result.attained_lower, result.attained_upper, result.upper
    summary: dict[str, Any] = {
        "command": "jacobian" if is_jacobian else "bounds",
        "model": network.name,
        "model_sha256": network.sha256,
        "place": str(regions[0]) if len(regions) == 1 else f"each of {len(regions):,} regions",
        "names": result.names,
        "notices": result.notices,
    }
    hull = result if is_jacobian or len(regions) == 1 else _hull(result)
    table = hull.table(_MOST_DRAWN)
    sides = zip(
        input_names(network, result._regions.names),
        regions.lower.min(axis=0).tolist(),
        regions.upper.max(axis=0).tolist(),
    )
    shown = {
        "network": network,
        "header": table.header,
        "rows": table.rows,
        "is_cut": bool(table.notes),
        "count": len(regions),
        "sides": list(sides) if is_listed(network) else [],
        "hull": (float(result.lower.min()), float(result.upper.max())),
        "gap": float(np.nan_to_num(result._gaps(), nan=np.inf, posinf=np.inf).max()),
        "signs": int(np.count_nonzero((result.lower > 0) | (result.upper < 0))),
        "entries": result.lower.size,
    }
    if is_jacobian and figures.picture_shape(network.input_shape) and not is_listed(network):
        drawn = {"intervals": _pictures(result.names, np.maximum(-result.lower, result.upper), network.input_shape)}
    else:
        labels = [" by ".join(row[: hull.lower.ndim]) for row in table.rows]
        drawn = {"intervals": _intervals(labels, hull, "derivative" if is_jacobian else "value")}
    names = [*result._AXES[-result.lower.ndim :], "lower", "least_found", "greatest_found", "upper"]
    listed = ([*labels, *map(float, values)] for labels, *values in zip(result._labels(), *(end.flat for end in ends)))
    arrays = (
        {} if isinstance(result, JacobianResult) else {"witnesses": {"argmin": result.argmin, "argmax": result.argmax}}
    )
    return Report("ranges.html.jinja", summary, shown, drawn, {"ranges": [names, *listed]}, arrays)


def _hull(result: Any) -> Any:
    """Merge the ranges of all regions into one for each quantity."""
    lowest = {name: np.fmin.reduce(getattr(result, name)) for name in ("lower", "attained_lower")}
    highest = {name: np.fmax.reduce(getattr(result, name)) for name in ("upper", "attained_upper")}
    return replace(result, **lowest, **highest)


def _intervals(labels: list[str], result: BoundsResult | JacobianResult, what: str) -> figures.Figure:
    """Draw each proved range as a bar, with the values found inside it. An infinite end runs to the edge."""
    ends = [
        end.ravel()[: len(labels)] for end in (result.lower, result.attained_lower, result.attained_upper, result.upper)
    ]
    finite = np.concatenate([end[np.abs(end) < _LARGEST] for end in ends])
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    padding = 0.05 * (high - low or abs(high) or 1)
    lower, least, greatest, upper = (np.clip(end, low - padding, high + padding) for end in ends)
    axes, places = figures.new_axes(what, "", (6.4, 1.3 + _ROW_HEIGHT * (len(labels) + 1))), np.arange(len(labels))
    axes.barh(places, upper - lower, 0.7, lower, color=figures.COLOURS[0], alpha=0.35, label="proved range")
    axes.hlines(places, least, greatest, color=figures.COLOURS[1], linewidth=3, label="values found")
    axes.plot([least, greatest], [places, places], "|", color=figures.COLOURS[1], markersize=7)
    if what == "derivative":
        axes.axvline(0, color="#666666", linewidth=0.8)
    axes.set_yticks(places, labels, fontsize=8, parse_math=False)
    axes.set(xlim=(low - padding, high + padding), ylim=(len(labels) - 0.3, -0.7))
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return axes.figure


def _pictures(names: tuple[str, ...], sizes: Array, shape: tuple[int, ...]) -> figures.Figure:
    shown = np.minimum(sizes[:_MOST_PICTURES], _LARGEST)
    columns = min(len(shown), _MOST_PICTURES // 2)
    lines = -(-len(shown) // columns)
    figure = figures.Figure(figsize=(6.4, 0.5 + 1.7 * lines), layout="constrained")
    figure.suptitle(
        f"Proved size of the derivative by each input, from 0 to {shown.max():.3g} at the darkest", fontsize=10
    )
    for k, (name, values) in enumerate(zip(names, shown)):
        figures.draw_input(axes := figure.add_subplot(lines, columns, k + 1), values, shape, (0, shown.max()))
        axes.set_title(figures.shortened(name), fontsize=9, parse_math=False)
    return figure
