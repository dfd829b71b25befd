"""`nnverify certify`."""

from functools import partial
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.progress import Progress

_METHODS = ("auto", "lipschitz", "linear")


def _transforms(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str] | None:
    sizes = {name: size for name, _, size in (text.partition("=") for text in texts)}
    if len(sizes) < len(texts) or not all(sizes.values()):
        raise click.BadParameter("expected NAME=SIZE, such as rotation=15, and each name only once")
    return sizes or None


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
    metavar="E[,E...]",
    callback=options.radii,
    help="The radii, after scaling; or `max` for the largest of each input.",
)
@click.option(
    "--transform",
    multiple=True,
    metavar="NAME=SIZE",
    callback=_transforms,
    help="A transformation of the images, which may be repeated: rotation, shear, translation, scale, contrast, "
    "brightness, blur or patch. SIZE is a number, a range LOW:HIGH, or `max`. --eps then adds noise on top.",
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
@click.option(
    "--fail-under",
    type=float,
    metavar="RATIO",
    help="Exit with status 1 if the certified ratio at any radius is lower.",
)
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
      nnverify certify model.onnx --data mnist --transform rotation=15 --transform brightness=-0.2:0.1
    """
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.questions.certify.api import certify

    clip = options.chosen_clip(clip, no_clip)
    chosen = named_method(method, _METHODS, **options.method_settings(given))

    def work(progress: Progress) -> Any:
        show = partial(output.print_description, data)
        return certify(model, data, clip=clip, method=chosen, progress=progress, on_read=show, **given)

    with output.resumable(given["out"]):
        output.answer(work, as_json, certificate, given["out"])
