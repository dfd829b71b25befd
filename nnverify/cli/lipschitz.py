"""`nnverify lipschitz`."""

import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import checked_timeout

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
@click.option("--joint", is_flag=True, help="Bound the whole output vector.")
@options.layer
@click.option(
    "--at-most",
    type=float,
    metavar="L",
    help="Only decide whether every constant is at most L. The exit status is 1 unless that is proved.",
)
@click.option(
    "--constant",
    type=click.Choice(["upper", "lower", "firm"]),
    default="upper",
    show_default=True,
    help="lower: how much a map can shrink a distance. firm: whether it is firmly non-expansive.",
)
@click.option(
    "--after-final",
    is_flag=True,
    default=None,
    help="Bound the outputs of a final Softmax or Sigmoid, not the scores that go into it.",
)
@click.option(
    "--norm", type=options.NORMS, help="The norm on inputs; by default inf, or 2 for the constants lower and firm."
)
@click.option(
    "--output-norm", type=options.NORMS, help="The norm of the output vector; by default the input's. Implies --joint."
)
@options.per_feature("--feature-scale", "Divide the change of each input by its scale.")
@click.option(
    "--center", metavar="FILE", help="The centre of a region: an image, .npy or text. By default all inputs count."
)
@click.option(
    "--data",
    metavar="PATH",
    help="Show the slopes on a data set. With --radius, bound the region around each of its inputs.",
)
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
      nnverify lipschitz model.onnx --joint --norm 2 --at-most 1.5
    """
    began = time.monotonic()
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.questions.lipschitz.api import lipschitz
    from nnverify.questions.lipschitz.local import local_lipschitz

    _require_compatible_flags(SimpleNamespace(**given))
    given["method"] = named_method(given["method"], _METHODS, **options.method_settings(given))
    outputs, margins, all_margins = (given.pop(name) for name in ("outputs", "margins", "all_margins"))
    given |= {"output": outputs, "margin": "all" if all_margins else margins, "presolve": not given.pop("no_presolve")}
    given["after_final"] = given["after_final"] or None
    model, as_json, certificate, no_clip = (given.pop(name) for name in ("model", "as_json", "certificate", "no_clip"))
    clip, radii = options.chosen_clip(given["clip"], no_clip), given.pop("radius") or [None]
    if radii[0] is not None and (given["data"] or len(radii) > 1):
        data, center = given.pop("data"), given.pop("center")
        given |= {"clip": clip if data else given["clip"], "on_read": partial(output.print_description, data or center)}
        work = partial(local_lipschitz, model, data or center, radius=radii, is_center=not data, **given)
        with output.resumable(given["out"]):
            output.answer(lambda progress: work(progress=progress), as_json, certificate, given["out"])
        return
    del given["scheduler"]
    if (timeout := checked_timeout(given["timeout"])) is not None:  # loading the libraries has taken some of it
        given["timeout"] = max(0.0, timeout - (time.monotonic() - began))
    output.answer(
        lambda progress: lipschitz(model, radius=radii[0], progress=progress, **given),
        as_json,
        certificate,
        given["out"],
    )


def _require_compatible_flags(flags: SimpleNamespace) -> None:
    has_inputs = bool(flags.center or flags.data)
    for_data = flags.label_column or flags.drop_columns or flags.rows != slice(None) or flags.scheduler
    faults = {
        "give --center or --data, not both": flags.center and flags.data,
        "--center and --radius go together, and --radius needs --center or --data": (flags.center and not flags.radius)
        or (flags.radius and not has_inputs),
        "--radius takes numbers": flags.radius == "max",
        "--scale divides the centre, so it needs --center or --data": flags.scale is not None and not has_inputs,
        "--rows, --scheduler and the columns need --data": for_data and not flags.data,
        "--scheduler needs --radius": flags.scheduler and not flags.radius,
        "give --margin or --all-margins, not both": flags.all_margins and flags.margins,
    }
    for fault in (text for text, is_present in faults.items() if is_present):
        raise click.UsageError(fault)
