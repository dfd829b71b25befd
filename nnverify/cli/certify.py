"""`nnverify certify`."""

from functools import partial
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Progress
from nnverify.decimals import at_most, rounded_down

_METHODS = ("auto", "lipschitz", "linear")


@click.command("certify", cls=options.Writing)
@options.model
@click.option(
    "--data",
    required=True,
    metavar="PATH",
    help="A folder of images, an image, arrays, a table, or `mnist` to download its test set.",
)
@click.option(
    "--eps",
    required=True,
    metavar="E[,E...]",
    callback=options.radii,
    help="The radii, after scaling; or `max` for the largest of each input.",
)
@options.norm
@options.per_feature("--eps-scale", "Multiplies the radius; 0 fixes a feature.")
@options.feature_clip
@options.no_clip
@click.option(
    "--tolerance", type=float, metavar="D", help="For a regression: every output must stay this near its target."
)
@options.scale
@options.channels
@options.normalisation
@options.labels
@options.columns
@options.classes
@options.rows
@click.option("--out", metavar="DIR", help="Write results as they come, and the report. The same command resumes.")
@options.workers
@options.method(*_METHODS)
@options.timeout("Per input; auto spends what is left on tighter ranges and on branch and bound.")
@options.seed
@options.certificate
@options.verbose
@options.as_json
def command(
    model: str, data: str, clip: Any, no_clip: bool, method: str, certificate: str | None, as_json: bool, **given: Any
) -> None:
    """Prove which inputs of a data set cannot be fooled.

    \b
    Examples:
      nnverify certify model.onnx --data mnist --eps 0.05,0.1 --rows 0:1000 --out report
      nnverify certify model.onnx --data images/ --mean 0.5 --std 0.25 --eps max
    """
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.questions.certify.api import certify

    clip = options.chosen_clip(clip, no_clip)
    chosen = named_method(method, _METHODS, **options.method_settings(given))

    def work(progress: Progress) -> Any:
        show = partial(output.print_description, data)
        return certify(model, data, clip=clip, method=chosen, progress=progress, on_read=show, **given)

    with output.resumable(given["out"]):
        output.answer(work, partial(_present, given, certificate, as_json), given["out"])


def _present(given: dict[str, Any], certificate: str | None, as_json: bool, result: Any) -> None:
    output.notify(result.notices)
    document = {"norm": given["norm"], "summary": result.summary, "seconds": result.seconds, "notices": result.notices}
    if given["eps"] == "max":
        document |= {"certified_radii": result.certified_radii, "falsified_radii": result.falsified_radii}
        document["mean_certified_radius"] = float(result.certified_radii.mean())
    if as_json:
        output.print_json(document)
    else:
        _print_summary(result.summary, given["norm"], is_regression=given["tolerance"] is not None)
        if given["eps"] == "max":
            output.echo(f"Mean certified radius: {rounded_down(document['mean_certified_radius'], 4)}")
    if certificate:
        result.save_certificate(certificate)


def _print_summary(summary: list[dict[str, Any]], norm: str, is_regression: bool) -> None:
    counts = [name for name in summary[0] if name != "eps"]
    rows = [
        [at_most(row["eps"]), *(row[name] for name in counts), f"{1000 * row['certified'] // row['total'] / 10}%"]
        for row in summary
    ]
    names = ["off target" if is_regression and name == "misclassified" else name for name in counts]
    output.print_table([f"l-{norm} radius", *names, "certified ratio"], rows)
