"""`nnverify lipschitz`."""

import time
from types import SimpleNamespace
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.decimals import at_most, range_text
from nnverify.progress import Progress

_METHODS = ("auto", "product")


@click.command("lipschitz", cls=options.Writing)
@options.model
@click.option(
    "--output",
    "outputs",
    type=options.output_of,
    multiple=True,
    metavar="K",
    help="Bound output K. May be repeated; by default every output.",
)
@click.option(
    "--margin",
    "margins",
    type=options.output_of,
    nargs=2,
    multiple=True,
    metavar="I J",
    help="Bound output I minus output J. May be repeated.",
)
@click.option("--all-margins", is_flag=True, help="Bound the difference of every pair of outputs.")
@click.option("--joint", is_flag=True, help="Bound the whole output vector, in the input's norm.")
@click.option(
    "--after-final",
    is_flag=True,
    default=None,
    help="Bound the outputs of a final Softmax or Sigmoid, not the scores that go into it.",
)
@options.norm
@click.option(
    "--center", metavar="FILE", help="The centre of a region: an image, .npy or text. By default all inputs count."
)
@click.option("--data", metavar="PATH", help="Bound the region around each input of a data set, as `certify` reads it.")
@click.option("--radius", metavar="R[,R...]", callback=options.radii, help="The regions' radii, in the chosen norm.")
@options.clip
@options.no_clip
@options.scale
@options.channels
@options.normalisation
@options.columns
@options.rows
@click.option("--out", metavar="DIR", help="Write a report. With --data, the same command resumes.")
@options.workers
@options.method(*_METHODS)
@click.option("--no-presolve", is_flag=True, help="Keep the neurons that cannot change sign on the region.")
@options.timeout("For each region: stop with the best proved bound. auto uses the time to narrow the interval.")
@options.seed
@options.certificate
@options.verbose
@options.as_json
def command(**given: Any) -> None:
    """Prove how steep a network can be.

    Each line has a proved upper bound on a Lipschitz constant, and a lower bound that some input attains.

    \b
    Examples:
      nnverify lipschitz model.onnx
      nnverify lipschitz model.onnx --margin 7 2 --center image.png --radius 0.1 --clip 0 1
      nnverify lipschitz model.onnx --output 0 --data mnist --rows 0:20 --radius 0.01,0.1 --out report
    """
    deadline = Deadline(given["timeout"])
    from nnverify.prover.polynomial.methods import named_method

    method = named_method(given.pop("method"), _METHODS, **options.method_settings(given))
    flags = SimpleNamespace(**given)
    _require_compatible_flags(flags)
    arguments = {
        "output": flags.outputs,
        "margin": "all" if flags.all_margins else flags.margins,
        "after_final": flags.after_final or None,
        "method": method,
        "presolve": not flags.no_presolve,
        **{name: given[name] for name in ("joint", "norm", "solver", "seed", "jobs", "out")},
    }
    if flags.data or len(flags.radius or ()) > 1:
        _bound_many(flags, arguments)
    else:
        _bound_one(flags, arguments, deadline)


def _require_compatible_flags(flags: SimpleNamespace) -> None:
    has_inputs = bool(flags.center or flags.data)
    for_data = flags.label_column or flags.drop_columns or flags.rows != slice(None) or flags.scheduler
    faults = {
        "give --center or --data, not both": flags.center and flags.data,
        "--center and --radius go together, and so do --data and --radius": has_inputs != bool(flags.radius),
        "--radius takes numbers": flags.radius == "max",
        "--scale divides the centre, so it needs --center or --data": flags.scale is not None and not has_inputs,
        "--rows, --scheduler and the columns need --data": for_data and not flags.data,
        "give --margin or --all-margins, not both": flags.all_margins and flags.margins,
    }
    for fault in (text for text, is_present in faults.items() if is_present):
        raise click.UsageError(fault)


def _inputs(flags: SimpleNamespace) -> Any:
    """Read the centre or the data, and fit it to the model."""
    from nnverify.readers.data.dataset import Reading
    from nnverify.readers.data.inputs import Preparation, fitted, read_for

    if flags.center:
        return options.read_centre(flags, flags.mean, flags.std)
    clip = options.chosen_clip(flags.clip, flags.no_clip)
    preparation = Preparation(scale=flags.scale, mean=flags.mean, std=flags.std, clip=clip, channels=flags.channels)
    reading = Reading.of(None, flags.label_column, flags.drop_columns, rows=flags.rows, labels_are_optional=True)
    network, data = read_for(flags.model, flags.input_shape, flags.data, reading)
    return fitted(data, network, preparation)


def _bound_many(flags: SimpleNamespace, arguments: dict[str, Any]) -> None:
    from nnverify.questions.lipschitz.local import ReadInputs, local_lipschitz
    from nnverify.readers.data.description import described

    began = time.monotonic()
    points = _inputs(flags)
    output.print_description(points.data.name, described(points.data, points.scale, None))

    def work(progress: Progress) -> Any:
        return local_lipschitz(
            points.network,
            ReadInputs(points, began),
            radius=flags.radius,
            timeout=flags.timeout,
            scheduler=flags.scheduler,
            progress=progress,
            **arguments,
        )

    with output.resumable(flags.out):
        output.answer(work, flags.as_json, flags.certificate, flags.out)


def _bound_one(flags: SimpleNamespace, arguments: dict[str, Any], deadline: Deadline) -> None:
    from nnverify.questions.lipschitz.api import lipschitz

    with output.progress():
        network, region = deadline.awaited(lambda: _region(flags))

    def work(progress: Progress) -> Any:
        timeout = None if flags.timeout is None else deadline.remaining
        return lipschitz(
            network, region=region, region_text=_place(flags), timeout=timeout, progress=progress, **arguments
        )

    output.answer(work, flags.as_json, flags.certificate, flags.out)


def _region(flags: SimpleNamespace) -> tuple[Any, Any]:
    """Return the network and the region."""
    from nnverify.network.regions import Box
    from nnverify.readers.data.layouts import Layout, normalised
    from nnverify.readers.data.regions import region_at
    from nnverify.readers.models.load import load

    if flags.center is None:
        network = load(flags.model, flags.input_shape)
        network = normalised(network, Layout.native(network), flags.mean, flags.std)
        return network, flags.clip and Box.between(flags.clip, network.input_size)
    centre = _inputs(flags)
    return centre.network, region_at(centre, flags.radius[0], flags.norm == "2")


def _place(flags: SimpleNamespace) -> str:
    """Describe the region in words."""
    if flags.radius is None:
        return f"on inputs in {range_text(*flags.clip)}" if flags.clip else "on all inputs"
    near = f"within {at_most(flags.radius[0])} of {flags.center}"
    return f"{near} in {range_text(*flags.clip)}" if flags.clip else near
