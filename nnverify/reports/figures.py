"""The report's figures. They use no global state of Matplotlib, so a user's own plots are left alone."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nnverify.arrays import Array
from nnverify.decimals import rounded_down, rounded_up

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # readable with colour blindness
_LONGEST_NAME = 18
_MOST_NAMED = 20  # classes or features along an axis


@dataclass(frozen=True)
class Example:
    """A counterexample within `radius` of its row's input. `before` and `after` say what the model makes of them.

    Under a transformation, its `parameters` take the place of the radius in a caption.
    """

    row: int
    radius: float
    before: str
    after: str
    original: Array
    witness: Array
    parameters: str = ""


def _short_radius(radius: float, rounded: Callable[[float, int], str]) -> str:
    return f"{radius:.3g}" if float(f"{radius:.3g}") == radius else rounded(radius, 3)


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "\N{HORIZONTAL ELLIPSIS}"


def new_axes(xlabel: str, ylabel: str, size: tuple[float, float] = (6.4, 3.8)) -> Any:
    axes = Figure(figsize=size, layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e4e4")
    axes.set_axisbelow(True)
    return axes


def rendered(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables have such names in full
        figure.savefig(content, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None)
    return content.getvalue()


def accuracy(summary: Sequence[dict[str, Any]], radius_name: str, at_inputs: str) -> Figure:
    """Draw the shares of inputs that are certified, and not falsified, against the radius."""
    axes = new_axes(radius_name, "share of inputs")
    total = summary[0]["total"]
    clean = 1 - summary[0]["misclassified"] / summary[0]["total"]
    radii = [row["eps"] for row in summary]
    certified = [row["certified"] / total for row in summary]
    attacked = [(row["certified"] + row["undecided"]) / total for row in summary]
    axes.axhline(clean, color="#666666", linestyle=":", label=at_inputs)
    axes.plot(radii, attacked, "s--", color=COLOURS[1], markersize=5, label="not falsified", clip_on=False)
    axes.plot(radii, certified, "o-", color=COLOURS[0], markersize=4, label="certified", clip_on=False)
    axes.fill_between(radii, certified, attacked, color=COLOURS[1], alpha=0.15, linewidth=0)
    axes.set(xlim=(0, 1.05 * radii[-1] or 1), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return axes.figure


def whole_curve(certified: Array, falsified: Array, radius_name: str, end: float | None = None) -> Figure:
    """Draw the curves of `accuracy` for all radii, from each input's largest certified and least falsified radius.

    If the run went only up to an `end`, the mean would say nothing, and is left out.
    """
    axes = new_axes(radius_name, "share of inputs")
    if end is None:
        axes.axvline(certified.mean(), color="#666666", linestyle=":", label="mean certified")
        end = 1.05 * float(max(certified.max(), falsified[np.isfinite(falsified)].max(initial=0))) or 1.0
    radii = np.unique(np.clip([0, end, *certified, *falsified], 0, end))
    proved, standing = (
        1 - np.searchsorted(np.sort(limits), radii, "right") / len(limits) for limits in (certified, falsified)
    )
    proved[-1] = np.mean(certified >= end)
    axes.step(radii, standing, "--", where="post", color=COLOURS[1], label="not falsified")
    axes.step(radii, proved, where="post", color=COLOURS[0], label="certified")
    axes.fill_between(radii, proved, standing, step="post", color=COLOURS[1], alpha=0.15, linewidth=0)
    axes.set(xlim=(0, end), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return axes.figure


def methods(counts: dict[str, list[int]], summary: Sequence[dict[str, Any]]) -> Figure:
    """Draw stacked bars of how many inputs each method certified."""
    axes = new_axes("radius", "certified inputs")
    places = np.arange(len(summary))
    below = np.zeros(len(summary))
    for k, (name, heights) in enumerate(counts.items()):
        axes.bar(places, heights, 0.7, bottom=below, color=COLOURS[k % len(COLOURS)], label=name)
        below = below + heights
    step = math.ceil(len(summary) / 12)
    axes.set_xticks(places[::step], [_short_radius(row["eps"], rounded_down) for row in summary[::step]])
    axes.set(ylim=(0, summary[0]["total"]), xlim=(-1, len(summary)))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if counts:
        axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return axes.figure


def margin_constants(constants: Array, names: Sequence[str] = ()) -> Figure:
    """Draw a heat map of the Lipschitz bounds on the margins between classes."""
    axes: Any = Figure(figsize=(5.6, 4.6), layout="constrained").subplots()
    image = axes.imshow(np.ma.masked_invalid(constants), cmap="viridis")
    axes.figure.colorbar(image, label="proved Lipschitz bound")
    axes.set(xlabel="class j", ylabel="class i")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(min(len(constants) + 1, 16), integer=True))
    if 0 < len(names) <= _MOST_NAMED:
        shown = list(map(shortened, names))
        slant = {"rotation": 45, "ha": "right"} if max(map(len, shown)) > 2 else {}
        axes.set_xticks(range(len(names)), shown, parse_math=False, **slant)
        axes.set_yticks(range(len(names)), shown, parse_math=False)
    for i, j in np.argwhere(np.isfinite(constants)) if len(constants) <= 12 else ():
        colour = "white" if image.norm(constants[i, j]) < 0.55 else "black"
        axes.text(
            j,
            i,
            rounded_up(constants[i, j], 3 if constants[i, j] < 1000 else 1),
            ha="center",
            va="center",
            fontsize=7,
            color=colour,
        )
    return axes.figure


def picture_shape(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the shape in which an input is drawn as an image, or None if it does not look like one."""
    sizes = tuple(size for size in shape if size > 1)
    side = math.isqrt(math.prod(shape))
    if len(sizes) == 1 and side >= 8 and side * side == sizes[0]:
        return side, side
    return sizes if len(sizes) == 2 or (len(sizes) == 3 and 3 in (sizes[0], sizes[2])) else None


def draw_input(
    axes: Any,
    values: Array,
    shape: tuple[int, ...],
    ends: tuple[float, float],
    colours: str = "gray_r",
    names: Sequence[str] = (),
) -> None:
    """Draw an input: as an image if it has the shape of one, as bars if it has few `names`, and otherwise as a line."""
    low, high = ends[0], ends[1] + 1e-12 * (abs(ends[1]) or 1)
    if (picture := picture_shape(shape)) is None and 0 < len(names) <= _MOST_NAMED:
        axes.barh(np.arange(len(names)), values, 0.6, color=COLOURS[0])
        axes.set_yticks(np.arange(len(names)), list(map(shortened, names)), fontsize=8, parse_math=False)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
        return
    if picture is None:
        axes.plot(values, ".-" if len(values) < 40 else "-", color=COLOURS[0], linewidth=0.8)
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    image = np.clip((values - low) / (high - low), 0, 1).reshape(picture)
    axes.imshow(
        np.moveaxis(image, 0, 2) if len(picture) == 3 and picture[0] == 3 else image, cmap=colours, vmin=0, vmax=1
    )
    axes.set(xticks=[], yticks=[])


def counterexamples(examples: Sequence[Example], shape: tuple[int, ...]) -> Figure:
    """Draw the original inputs in a row, and their counterexamples below them."""
    height = 3.3 + 0.15 * max(example.parameters.count("\n") for example in examples)
    figure = Figure(figsize=(1.25 * max(len(examples), 4), height), layout="constrained")
    for example, column in zip(examples, figure.subplots(2, len(examples), squeeze=False).T):
        pair = np.array([example.original, example.witness])
        change = example.parameters or f"radius {_short_radius(example.radius, rounded_up)}"
        titles = [f"row {example.row}\n{shortened(example.before)}", f"{change}\n{shortened(example.after)}"]
        for axes, values, title in zip(column, pair, titles):
            draw_input(axes, values, shape, (pair.min(), pair.max()))
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=9, parse_math=False)
    return figure
