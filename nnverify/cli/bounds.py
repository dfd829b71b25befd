"""`nnverify bounds` and `nnverify jacobian`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.progress import Progress


def _number_lists(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[list[float]]:
    try:
        return [list(map(float, text.split(","))) for text in texts]
    except ValueError:
        raise click.BadParameter("expected weights such as 1,-1,0") from None


_shared = options.stacked(
    options.model,
    click.option(
        "--lower",
        metavar="X[,X...]",
        type=options.numbers,
        help="A box's lower ends: one for all inputs, one each, or a file.",
    ),
    click.option("--upper", metavar="X[,X...]", type=options.numbers, help="Its upper ends."),
    click.option("--center", metavar="FILE", help="The centre of a region instead: an image, .npy or text."),
    click.option("--radius", metavar="R", callback=options.radii, help="Its radius, in the chosen norm."),
    options.features,
    options.norm,
    options.clip,
    options.scale,
    options.channels,
    click.option(
        "--output", "outputs", multiple=True, metavar="K", help="An output's number or class. May be repeated."
    ),
    click.option(
        "--combination",
        "combinations",
        multiple=True,
        metavar="W,W,...",
        callback=_number_lists,
        help="Bound this weighted sum of the outputs instead. May be repeated.",
    ),
    click.option("--scores", is_flag=True, help="Take what goes into a final Softmax, Sigmoid or Tanh."),
    click.option("--tolerance", type=float, metavar="T", help="A gap between proved and found values that will do."),
    options.timeout("Use this time to bring the proved and the found values together."),
    options.threads,
    options.seed,
    options.report,
    options.certificate,
    options.verbose,
    options.as_json,
)


@click.command("bounds", cls=options.Writing)
@_shared
@options.layer
@click.option("--affine", is_flag=True, help="Also prove an affine function below and above each; needs --json.")
def bounds_command(affine: bool, layer: int | str | None, **given: Any) -> None:
    """Prove the range of each output on a region.

    Files of --lower and --upper with a row for each box give many boxes at once.

    \b
    Examples:
      nnverify bounds policy.onnx --lower -1 --upper 1
      nnverify bounds policy.onnx --lower -1 --upper 1 --layer all
      nnverify bounds model.onnx --center image.png --radius 0.03 --clip 0 1 --timeout 60
    """
    if affine and not given["as_json"]:
        raise click.UsageError("--affine needs --json, which prints the functions")
    _run("bounds", SimpleNamespace(**given), affine=affine, layer=layer)


@click.command("jacobian", cls=options.Writing)
@_shared
def jacobian_command(**given: Any) -> None:
    """Prove the range of each derivative on a region.

    \b
    Example:
      nnverify jacobian policy.onnx --lower -1,-2 --upper 1,2
    """
    _run("jacobian", SimpleNamespace(**given))


def _run(name: str, flags: SimpleNamespace, **more: Any) -> None:
    deadline = Deadline(flags.timeout)
    from nnverify.questions.ranges import api

    analysis: Callable[..., Any] = getattr(api, name)
    if len(set(map(len, flags.combinations))) > 1:
        raise click.UsageError("each --combination needs one weight for each output")
    with output.progress():
        network, region = deadline.awaited(lambda: _region(flags))

    def work(progress: Progress) -> Any:
        return analysis(
            network,
            region,
            output=list(map(options.output_of, flags.outputs)) or None,
            combinations=flags.combinations or None,
            scores=flags.scores,
            timeout=None if flags.timeout is None else deadline.remaining,
            tolerance=flags.tolerance,
            seed=flags.seed,
            jobs=flags.jobs,
            progress=progress,
            out=flags.out,
            **more,
        )

    output.answer(work, flags.as_json, flags.certificate, flags.out)


def _region(flags: SimpleNamespace) -> tuple[Any, Any]:
    """Return the network and the region."""
    from nnverify.readers.data.regions import read_box, region_at
    from nnverify.readers.models.load import load

    box, ball = (flags.lower, flags.upper), (flags.center, flags.radius)
    is_plain = ball == (None, None) and flags.clip is None and flags.norm == "inf"
    if flags.features and not (is_plain and box == (None, None) and flags.scale is flags.channels is None):
        raise click.UsageError("--feature gives the whole region, so it goes with no other flag for one")
    if flags.features:
        return load(flags.model, flags.input_shape), flags.features
    if None not in box and is_plain:
        network = load(flags.model, flags.input_shape)
        return network, read_box(*box, network, flags.scale, flags.channels)
    if box != (None, None) or None in ball or not (isinstance(flags.radius, list) and len(flags.radius) == 1):
        raise click.UsageError(
            "give the region by --lower and --upper, by --feature, or by --center and one --radius with any --clip "
            "or --norm"
        )
    centre = options.read_centre(flags)
    return centre.network, region_at(centre, flags.radius[0], flags.norm)


COMMANDS = (bounds_command, jacobian_command)
