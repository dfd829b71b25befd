"""`nnverify lipschitz`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.resources import Deadline

_OWN = ("auto", "product")


@click.command("lipschitz")
@options.model
@click.option(
    "--output",
    "outputs",
    type=int,
    multiple=True,
    metavar="K",
    help="Bound output K. May be repeated; by default every output.",
)
@click.option(
    "--margin",
    "margins",
    type=int,
    nargs=2,
    multiple=True,
    metavar="I J",
    help="Bound output I minus output J. May be repeated.",
)
@click.option("--all-margins", is_flag=True, help="Bound the difference of every pair of outputs.")
@click.option("--joint", is_flag=True, help="Bound the whole output vector, in the input's norm.")
@options.norm
@click.option("--center", metavar="FILE", help="The centre of a region, as .npy or text; by default all inputs count.")
@click.option("--radius", type=float, help="The region's radius, in the chosen norm.")
@options.clip
@options.method(*_OWN)
@click.option("--no-presolve", is_flag=True, help="Keep the neurons that cannot change sign on the region.")
@options.timeout("Stop with the best proved bound; auto uses the time to narrow the interval.")
@options.seed
@options.certificate
@options.as_json
def command(
    model: str,
    input_shape: tuple[int, ...] | None,
    outputs: tuple[int, ...],
    margins: tuple[tuple[int, int], ...],
    all_margins: bool,
    joint: bool,
    norm: str,
    center: str | None,
    radius: float | None,
    clip: tuple[float, float] | None,
    method: str,
    solver: str,
    no_presolve: bool,
    timeout: float | None,
    seed: int,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Prove how steep a network can be.

    Each line has a proved upper bound on a Lipschitz constant, and a lower bound that some input attains.

    \b
    Examples:
      nnverify lipschitz model.onnx
      nnverify lipschitz model.onnx --margin 7 2 --center image.npy --radius 0.1 --clip 0 1
    """
    deadline = Deadline(timeout)
    from nnverify.analyses.lipschitz.analysis import lipschitz
    from nnverify.analyses.polynomial.methods import named_method
    from nnverify.readers.models.load import load

    if (center is None) != (radius is None):
        raise click.UsageError("--center and --radius go together")
    if all_margins and margins:
        raise click.UsageError("give --margin or --all-margins, not both")
    chosen = named_method(method, _OWN, **settings)
    with output.progress() as progress:
        network = load(model, input_shape)
        result = lipschitz(
            network,
            output=outputs,
            margin="all" if all_margins else margins,
            joint=joint,
            norm=norm,
            region=_region(network, center, radius, clip, norm),
            method=chosen,
            solver=solver,
            presolve=not no_presolve,
            timeout=deadline.remaining if deadline.is_set else None,
            seed=seed,
            progress=progress,
        )
    output.notify(result.notices)
    if as_json:
        output.print_json({"norm": norm, "bounds": [vars(bound) for bound in result]})
    else:
        where = (
            "on all inputs"
            if center is None and not clip
            else f"within {radius:g} of {center}"
            if center
            else "on inputs"
        )
        click.echo(
            f"Lipschitz constants of {network.name} in the l-{norm} norm, {where}"
            + (f" in [{clip[0]:g}, {clip[1]:g}]" if clip else "")
        )
        _print_bounds(result)
    if certificate:
        result.save(certificate)


def _region(network: Any, center: str | None, radius: float | None, clip: tuple[float, float] | None, norm: str) -> Any:
    from nnverify import Ball, Box
    from nnverify.readers.data.datasets import read_point

    if center is None or radius is None:
        return clip and Box([clip[0]] * network.input_size, [clip[1]] * network.input_size)
    point = read_point(center)
    if point.size != network.input_size:
        raise InputError(f"{center}: the centre has {point.size} values, but {network.name} takes {network.input_size}")
    try:
        return Ball(point, radius, clip) if norm == "2" else Box.around(point, radius, clip)
    except InputError as error:
        raise InputError(f"{center}: {error}" if "centre" in str(error) else str(error)) from None


def _print_bounds(result: Any) -> None:
    rows = [
        [
            bound.target,
            rounded_up(bound.upper),
            rounded_down(bound.lower),
            f"{bound.upper / bound.lower:.3g}" if bound.lower else "-",
            bound.method,
            f"{bound.seconds:.1f}",
        ]
        + ([] if bound.estimate is None else [f"{bound.estimate:.6g}"])
        for bound in result
    ]
    width = max(map(len, rows))
    header = ["target", "upper bound", "lower bound", "ratio", "method", "seconds", "estimate (not proved)"][:width]
    output.print_table(header, [row + [""] * (width - len(row)) for row in rows], left=(0, 4))
