"""`nnverify certify`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.decimals import at_most

_OWN = ("auto", "lipschitz", "linear")


def _radii(context: click.Context, parameter: click.Parameter, text: str) -> list[float]:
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


@click.command("certify")
@options.model
@click.option(
    "--data",
    required=True,
    metavar="PATH",
    help="An IDX file or folder, .npz with x and y, CSV, or `mnist` to download its test set.",
)
@click.option("--eps", required=True, metavar="E[,E...]", callback=_radii, help="The radii, after scaling.")
@options.norm
@options.clip
@click.option("--no-clip", is_flag=True, help="Do not cut regions; by default byte images are cut to [0, 1].")
@options.scale
@options.label_column
@click.option("--rows", metavar="A:B", callback=_rows, help="A Python slice of the data.")
@click.option("--out", metavar="DIR", help="Write results as they come, and the report. The same command resumes.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Worker processes; by default one per core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@options.method(*_OWN)
@options.timeout("Per input; auto spends what is left on tighter ranges and on branch and bound.")
@options.seed
@options.certificate
@options.as_json
def command(
    model: str,
    input_shape: tuple[int, ...] | None,
    data: str,
    eps: list[float],
    norm: str,
    clip: tuple[float, float] | None,
    no_clip: bool,
    scale: float | None,
    label_column: str | None,
    rows: slice,
    out: str | None,
    jobs: int | None,
    scheduler: str | None,
    method: str,
    solver: str,
    timeout: float | None,
    seed: int,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Prove which inputs of a data set cannot be fooled.

    \b
    Example:
      nnverify certify model.onnx --data mnist --eps 0.05,0.1 --rows 0:1000 --out report
    """
    from nnverify.analyses.polynomial.methods import named_method
    from nnverify.api import certify

    if clip and no_clip:
        raise click.UsageError("give --clip or --no-clip, not both")
    chosen = named_method(method, _OWN, **settings)
    try:
        with output.progress() as progress:
            result = certify(
                model,
                data,
                input_shape=input_shape,
                label_column=label_column,
                eps=eps,
                norm=norm,
                clip=None if no_clip else clip or "auto",
                scale=scale,
                rows=rows,
                method=chosen,
                solver=solver,
                timeout=timeout,
                out=out,
                jobs=jobs,
                scheduler=scheduler,
                seed=seed,
                progress=progress,
            )
    except KeyboardInterrupt:
        kept = f"finished inputs are kept in {out}, and the same command resumes"
        output.notify([kept if out else "with --out DIR, a run can be resumed"])
        raise
    output.notify(result.notices)
    if as_json:
        output.print_json(
            {"norm": norm, "summary": result.summary, "seconds": result.seconds, "notices": result.notices}
        )
    else:
        _print_summary(result.summary, norm)
    if out:
        click.echo(f"Report: {out.rstrip('/')}/report.html", err=True)
    if certificate:
        result.save_certificate(certificate)


def _print_summary(summary: list[dict[str, Any]], norm: str) -> None:
    counts = [name for name in summary[0] if name != "eps"]
    rows = [
        [at_most(row["eps"]), *(row[name] for name in counts), f"{1000 * row['certified'] // row['total'] / 10}%"]
        for row in summary
    ]
    output.print_table([f"l-{norm} radius", *counts, "certified ratio"], rows)
