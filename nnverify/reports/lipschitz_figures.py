"""The figures of a Lipschitz report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from nnverify.arrays import Array
from nnverify.reports.figures import COLOURS, Figure, draw_input, new_axes

_MOST_NAMED = 50  # targets
_ROW_HEIGHT = 0.17  # inches
_WIDE_RATIO = 30  # values that span more are drawn on a logarithmic axis
_MOST_BINS = 30
_SMALLEST, _LARGEST = 1e-100, 1e100  # that are drawn


def _scale(values: Array) -> str:
    shown = values[values > 0]
    return "log" if len(shown) and shown.max() > _WIDE_RATIO * shown.min() else "linear"


def _drawn(values: Array) -> Array:
    return np.where(values < _SMALLEST, 0, np.minimum(values, _LARGEST))


def intervals(names: Sequence[str], lower: Array, upper: Array) -> Figure:
    """Draw the interval from the lower to the upper bound of each target."""
    lower, upper = _drawn(lower), _drawn(upper)
    axes = new_axes("Lipschitz constant", "", (6.4, 1.3 + _ROW_HEIGHT * min(len(names) + 1, _MOST_NAMED)))
    places = np.arange(len(names))
    axes.hlines(places, lower, upper, color=COLOURS[0], linewidth=5, alpha=0.35)
    axes.plot(lower, places, "|", color=COLOURS[1], markersize=8, markeredgewidth=2, label="steepest input found")
    axes.plot(upper, places, "|", color=COLOURS[0], markersize=8, markeredgewidth=2, label="proved bound")
    step = -(-len(names) // _MOST_NAMED)
    axes.set_yticks(places[::step], names[::step], fontsize=8)
    axes.set(xscale=_scale(np.concatenate([lower, upper])), ylim=(len(names) - 0.3, -0.7))
    if axes.get_xscale() == "linear":
        axes.set_xlim(0, 1.04 * upper.max() or 1)
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return axes.figure


def against_radius(radii: Sequence[float], lower: Array, upper: Array, norm: str) -> Figure:
    """Draw the median bounds against the radius. `lower` and `upper` have the shape (row, radius)."""
    lower, upper = _drawn(lower), _drawn(upper)
    axes = new_axes(f"radius (l-{norm} norm)", "Lipschitz constant")
    axes.plot(radii, np.median(upper, axis=0), "o-", color=COLOURS[0], markersize=4, label="proved bound")
    axes.plot(radii, np.median(lower, axis=0), "s--", color=COLOURS[1], markersize=4, label="steepest input found")
    axes.fill_between(radii, upper.min(axis=0), upper.max(axis=0), color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.set_yscale(_scale(np.append(lower, upper)))
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return axes.figure


def growth(names: Sequence[str], products: Array, bounds: Array, slopes: Array) -> Figure:
    """Draw the norm product, the proved bound and the witness's slope at each layer."""
    axes = new_axes("", "change per unit of input")
    lines = (products, "^:", "grey", "norm product"), (bounds, "o-", COLOURS[0], "proved bound")
    for values, style, colour, label in (*lines, (slopes, "s--", COLOURS[1], "steepest input found")):
        shown = np.where((values > _SMALLEST) & (values < _LARGEST), values, np.nan)
        axes.plot(range(len(names)), shown, style, color=colour, markersize=4, label=label)
    axes.set_xticks(range(len(names)), names, fontsize=8, rotation=30, ha="right")
    axes.set_yscale(_scale(_drawn(np.concatenate([products, bounds, slopes]))))
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return axes.figure


def histogram(lower: Array, upper: Array) -> Figure:
    lower, upper = _drawn(lower), _drawn(upper)
    axes, both = new_axes("Lipschitz constant", "inputs"), np.append(lower, upper)
    axes.set_xscale(_scale(both))
    count = min(_MOST_BINS, 2 * len(upper))
    bins = (
        np.geomspace(both[both > 0].min(), both.max(), count)
        if _scale(both) == "log"
        else np.histogram_bin_edges(both, count)
    )
    axes.hist(lower, bins, color=COLOURS[1], alpha=0.6, label="steepest input found")
    axes.hist(upper, bins, color=COLOURS[0], alpha=0.6, label="proved bound")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return axes.figure


def witness(point: Array, gradient: Array, shape: tuple[int, ...], names: Sequence[str]) -> Figure:
    """Draw the input that attains the lower bound, beside the gradient there."""
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    panels: Any = figure.subplots(1, 2)
    size = float(np.abs(gradient).max())
    draw_input(panels[0], point, shape, (point.min(), point.max()), names=names)
    draw_input(panels[1], gradient, shape, (-size, size), "RdBu_r", names)
    panels[0].set_title(f"input, from {point.min():.3g} to {point.max():.3g}", fontsize=10)
    panels[1].set_title(f"gradient, from {gradient.min():.3g} to {gradient.max():.3g}", fontsize=10)
    return figure
