"""Options that several commands share."""

import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from nnverify.reports.origin import Origin, coming_from
from nnverify.runs.workers import steps_on_stderr
from nnverify.storage import REPORT_CERTIFICATE, report_files, require_apart, require_replaceable, require_writable

RELAXATIONS = ("shor", "hr1", "hr2", "lasserre", "sublevel", "polya", "handelman", "term-sparse", "lipopt")
Decorator = Callable[[Any], Any]
_OUTPUTS = ("certificate", "result", "out")
_INPUTS = (
    "model",
    "other",
    "first",
    "second",
    "lower",
    "upper",
    "spec",
    "file",
    "data",
    "labels",
    "classes",
    "center",
    "mean",
    "std",
    "eps_scale",
    "networks",
)
# A verdict alone, or `sat` with a counterexample as VNN-LIB 1.0 or 2.0 writes it.
_RESULT_START = re.compile(rb"(unsat|timeout|unknown|sat)\s*\Z|sat\s+\(\s*\(X_0 |sat\s+\S+ \w+ \[[\d,]*\]\s")
_RESULT_START_BYTES = 256


report = click.option("--out", metavar="DIR", help="Write a report.")
exit_code = click.option("--exit-code", is_flag=True, help="Exit with status 1 unless the property is proved.")


class Writing(click.Command):
    """A command that writes files. It checks their paths first, and records its command line for the report."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["line"] = shlex.join(["nnverify", self.name or "", *args])
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        import numpy as np

        require_safe_outputs(ctx.params)
        with np.errstate(all="ignore"), coming_from(Origin.of(ctx.meta["line"], ctx.params)):
            return super().invoke(ctx)


def stacked(*decorators: Decorator) -> Decorator:
    """Combine decorators into one, in the order in which they would be written."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _shape(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, text.replace("x", ",").split(",")))
    except ValueError:
        raise click.BadParameter("expected sizes such as 3,32,32") from None


def require_safe_outputs(given: Mapping[str, Any]) -> None:
    """Raise if an output cannot be written, or would overwrite an input, another output or an unrelated file.

    It is given all arguments of a command, before the command does any work.
    """
    certificate, result, folder = (given.get(name) for name in _OUTPUTS)
    values = (value for name, value in given.items() if name in _INPUTS)
    inputs = [item for value in values for item in (value.values() if isinstance(value, dict) else [value])]
    inputs += given.get("clip") or ()
    # A certificate may take the place of the report's own, which is the same.
    written = [folder, *(path for path in report_files(folder) if path.name != REPORT_CERTIFICATE)] if folder else []
    require_apart([certificate, result], [*inputs, *written])
    for path in report_files(folder) if folder else ():
        require_apart([path], inputs)
    for path in filter(None, (certificate, result)):
        require_writable(path)
    if certificate:
        from nnverify.certificates.saving import require_room_for_archive

        require_room_for_archive(certificate)
    if result:
        require_replaceable(result, "a result of verify", _is_result)


def _is_result(path: Path) -> bool:
    with path.open("rb") as stream:
        return bool(_RESULT_START.match(stream.read(_RESULT_START_BYTES)))


def _show_steps(context: click.Context, parameter: click.Parameter, is_on: bool) -> None:
    if is_on:
        context.with_resource(steps_on_stderr())


def _named_files(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    files = dict(text.partition("=")[::2] for text in texts)
    if len(files) < len(texts) or not all([*files, *files.values()]):
        raise click.BadParameter("expected NAME=FILE, once for each name")
    return files


def radii(context: click.Context, parameter: click.Parameter, text: Any) -> list[float] | str | None:
    if text in (None, "max"):
        return text
    try:
        fractions = [(part.partition("/")[0], part.partition("/")[2] or 1) for part in text.split(",")]
        return [float(top) / float(bottom) for top, bottom in fractions]
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter("expected radii such as 0.1 or 0.05,0.1 or 8/255") from None


def _rows(context: click.Context, parameter: click.Parameter, text: str | None) -> slice:
    try:
        ends = [int(part) if part.strip() else None for part in (text or ":").split(":")]
        if len(ends) in (2, 3) and ends[2:] != [0]:
            return slice(*ends)
    except ValueError:
        pass
    raise click.BadParameter("expected a slice such as 0:100")


def numbers(text: str) -> float | list[float] | str:
    """Parse a number, or a list of numbers with commas. Any other text is returned as the name of a file."""
    try:
        values = [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        return text
    return values[0] if len(values) == 1 else values


def per_feature(name: str, text: str) -> Decorator:
    return click.option(
        name, metavar="X[,X...]", type=numbers, help=f"{text} One number, one per channel or feature, or a file."
    )


def output_file(name: str, text: str) -> Decorator:
    return click.option(name, metavar="FILE", help=text)


def timeout(text: str, default: float | None = None) -> Decorator:
    return click.option("--timeout", type=float, default=default, show_default=True, metavar="SECONDS", help=text)


def method(*names: str) -> Decorator:
    """Return the options --method and --solver, and those of the relaxations.

    `names` are the command's further methods.
    """
    return stacked(
        click.option(
            "--method",
            type=click.Choice([*names, *RELAXATIONS]),
            default="auto",
            show_default=True,
            help="Auto takes what is best. A named relaxation is its paper's, but on a network with "
            "several hidden layers, shor uses our stronger lifting; hr1 is the paper's.",
        ),
        click.option(
            "--order",
            type=int,
            help="Order of lasserre (default 2), term-sparse, polya, handelman or lipopt; the lower order of sublevel.",
        ),
        click.option("--level", type=int, help="Variables in each subset of sublevel (default 6)."),
        click.option("--depth", type=int, help="Subsets for each constraint of sublevel (default 1)."),
        click.option(
            "--rule",
            help="How sublevel picks subsets: ordered (default), adaptive, cyclic, random, moment, weight, "
            "most-shared, least-shared, weight-unshared or moment-unshared.",
        ),
        click.option("--width", type=int, help="Largest Gram matrix of polya or handelman; 1 is a linear program."),
        click.option("--sparse-order", type=int, help="Degree up to which the cliques of sparse polya agree."),
        click.option("--steps", type=int, help="How often term-sparse extends its support (default 1)."),
        click.option(
            "--closure", type=click.Choice(["chordal", "block"]), help="Blocks of term-sparse (default chordal)."
        ),
        click.option(
            "--sparse/--dense",
            default=None,
            help="Whether to use correlative sparsity (default: sublevel and term-sparse do).",
        ),
        click.option(
            "--cubic",
            type=click.Choice(["blocks", "joint", "lifted"]),
            help="How hr1 and hr2 treat cubic terms (default blocks).",
        ),
        click.option(
            "--multilevel",
            is_flag=True,
            default=None,
            help="Climb the orders or levels, and stop once a point meets the bound.",
        ),
        click.option(
            "--strengthen",
            type=click.Choice(["iterative", "local", "split"]),
            help="Christoffel strengthening of shor or lasserre: split improves the bound, the others add an estimate.",
        ),
        click.option("--regularisation", type=float, help="Of the kernel (default 1e-5; for local, 1e-3)."),
        click.option("--kernel-degree", type=int, help="Of the iterative kernel (default: the order)."),
        click.option(
            "--solver",
            default="auto",
            show_default=True,
            metavar="NAME",
            help="interior, low-rank, or through CVXPY clarabel, scs, mosek, sdpa, cvxopt.",
        ),
    )


input_shape = click.option(
    "--input-shape",
    metavar="SIZES",
    callback=_shape,
    help="Shape of one input, such as 3,32,32, if the file leaves it open.",
)
model = stacked(click.argument("model"), input_shape)
networks = click.option(
    "--network",
    "networks",
    metavar="NAME=FILE",
    multiple=True,
    callback=_named_files,
    help="The model of a further network that the property declares. It may be repeated.",
)
NORMS = click.Choice(["inf", "2", "1"])
norm = click.option("--norm", type=NORMS, default="inf", show_default=True, help="The norm on inputs.")
clip = click.option("--clip", nargs=2, type=float, metavar="LO HI", help="Cut regions to this range of input values.")
threads = click.option("--jobs", type=click.IntRange(1), metavar="N", help="Threads; by default one per core.")
seed = click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="Seed of the solvers' and searches' starting points.",
)
verbose = click.option(
    "--verbose", is_flag=True, expose_value=False, callback=_show_steps, help="Show each step, with its time and gain."
)
certificate = output_file("--certificate", "Write a certificate that `nnverify check` can prove again.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
scale = click.option("--scale", type=float, metavar="S", help="Divide the inputs by S; by default 255 for byte images.")
channels = click.option(
    "--channels",
    type=click.Choice(["first", "last"]),
    help="For flat rows of colour images: last means R, G, B, R, G, B. By default as the model takes them.",
)
labels = click.option(
    "--labels",
    metavar="FILE",
    help="The labels or targets, for data that brings none; or `predicted`, for the model's own.",
)
columns = stacked(
    click.option(
        "--label-column",
        metavar="NAME",
        multiple=True,
        help="A table's column of labels, by name or position; by default `label`, or the first.",
    ),
    click.option(
        "--drop-column", "drop_columns", metavar="NAME", multiple=True, help="Leave out a column. May be repeated."
    ),
)
classes = click.option(
    "--classes",
    metavar="A,B,...",
    help="The outputs' labels, or a file with one on each line; or text-order or number-order, for the data's own.",
)
normalisation = stacked(
    per_feature("--mean", "The model gets (x - mean) / std."), per_feature("--std", "Radii stay in the units of x.")
)
rows = click.option("--rows", metavar="A:B", callback=_rows, help="A Python slice of the data.")
no_clip = click.option(
    "--no-clip", is_flag=True, help="Do not cut regions; by default a data set's byte images are cut to [0, 1]."
)
feature_clip = click.option(
    "--clip",
    nargs=2,
    type=numbers,
    metavar="LO HI",
    help="Cut regions to this range. Each end may be per channel or feature.",
)
workers = stacked(
    click.option("--jobs", type=click.IntRange(1), metavar="N", help="Worker processes; by default one per core."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
_METHOD_SETTINGS = (
    "sparse_order",
    "steps",
    "closure",
    "regularisation",
    "kernel_degree",
    "order",
    "level",
    "depth",
    "rule",
    "width",
    "sparse",
    "cubic",
    "multilevel",
    "strengthen",
)


def method_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Take the settings of the relaxations out of a command's arguments."""
    return {name: given.pop(name) for name in _METHOD_SETTINGS}


def chosen_clip(clip: Any, no_clip: bool) -> Any:
    if clip and no_clip:
        raise click.UsageError("give --clip or --no-clip, not both")
    return None if no_clip else clip or "auto"


def output_of(text: str) -> int | str:
    """Parse the name of an output. A whole number is a class or an output's index, and any other text is a class."""
    return int(text) if text.removeprefix("-").isdecimal() else text


layer = click.option(
    "--layer",
    type=output_of,
    metavar="NAME",
    help="Take a hidden layer instead of the outputs: a node by its name, or the pre-activations of a layer by its "
    "number in `info`, or `all`.",
)


def read_centre(flags: Any, mean: Any = None, std: Any = None) -> Any:
    """Read the file of --center, and fit it to the model."""
    from nnverify.readers.data import regions
    from nnverify.readers.data.inputs import Preparation
    from nnverify.readers.models.load import load

    preparation = Preparation(scale=flags.scale, mean=mean, std=std, clip=flags.clip, channels=flags.channels)
    return regions.read_centre(flags.center, load(flags.model, flags.input_shape), preparation)


def _features(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    if not texts:
        return {}
    from nnverify.questions.properties.features import Typed

    features = dict(text.partition("=")[::2] for text in texts)
    if len(features) < len(texts) or not all([*features, *features.values()]):
        raise click.BadParameter("expected NAME=VALUES, once for each name")
    return {name: Typed(text) for name, text in features.items()}


features = click.option(
    "--feature",
    "features",
    multiple=True,
    metavar="NAME=VALUES",
    callback=_features,
    help="A range LOW:HIGH, integers LOW..HIGH, a number, or categories A,B,C. One for each feature, in the "
    "model's order unless it names them.",
)
