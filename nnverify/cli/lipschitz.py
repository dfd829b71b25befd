"""`nnverify lipschitz`."""

from dataclasses import dataclass
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.cli.watchdog import Watchdog
from nnverify.decimals import at_most, range_text, rounded_down, rounded_up
from nnverify.errors import InputError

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
@click.option(
    "--after-final",
    is_flag=True,
    default=None,
    help="Bound the outputs of a final Softmax or Sigmoid, not the scores that go into it.",
)
@options.norm
@click.option("--center", metavar="FILE", help="The centre of a region, as .npy or text; by default all inputs count.")
@click.option("--radius", type=float, help="The region's radius, in the chosen norm.")
@options.scale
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
    after_final: bool | None,
    norm: str,
    center: str | None,
    radius: float | None,
    scale: float | None,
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
    watchdog = Watchdog(timeout)
    from nnverify.analyses.lipschitz.analysis import LipschitzRun, Request
    from nnverify.analyses.polynomial.methods import named_method
    from nnverify.readers.models.load import load

    if (center is None) != (radius is None):
        raise click.UsageError("--center and --radius go together")
    if scale is not None and center is None:
        raise click.UsageError("--scale divides the centre, so it needs --center")
    if all_margins and margins:
        raise click.UsageError("give --margin or --all-margins, not both")
    place = _Place(center, radius, scale, clip, norm)
    chosen = named_method(method, _OWN, **settings)

    def present() -> None:
        result = run.result()
        notices = [*region_notices, *result.notices]
        output.notify(notices)
        if as_json:
            output.print_json({"norm": norm, "bounds": [vars(bound) for bound in result], "notices": notices})
        else:
            click.echo(f"Lipschitz constants of {network.name} in the l-{norm} norm, {place}")
            _print_bounds(result)
        if certificate:
            result.save(certificate)

    with output.progress() as progress, watchdog.watching():
        network = load(model, input_shape)
        region, region_notices = place.region(network)
        request = Request(
            output=outputs,
            margin="all" if all_margins else margins,
            joint=joint,
            after_final=after_final or None,
            euclidean=norm == "2",
            region=region,
            method=chosen,
            solver=solver,
            presolve=not no_presolve,
            seed=seed,
        )
        run = LipschitzRun(network, request, watchdog.deadline, progress)
        watchdog.give_up = present
        run.work()
    present()


@dataclass(frozen=True)
class _Place:
    """The flags that describe the region."""

    center: str | None
    radius: float | None
    scale: float | None
    clip: tuple[float, float] | None
    norm: str

    def region(self, network: Any) -> tuple[Any, tuple[str, ...]]:
        """With the notices on how the centre was read."""
        from nnverify.network.regions import Box, region_around
        from nnverify.readers.data.datasets import read_point
        from nnverify.readers.data.inputs import fitted_point

        if self.center is None or self.radius is None:
            return self.clip and Box.between(self.clip, network.input_size), ()
        point, notices = fitted_point(read_point(self.center), self.center, network, self.scale)
        try:
            return region_around(point, self.radius, self.norm == "2", self.clip), notices
        except InputError as error:
            raise InputError(f"{self.center}: {error}" if "centre" in str(error) else str(error)) from None

    def __str__(self) -> str:
        if self.radius is None:
            return f"on inputs in {range_text(*self.clip)}" if self.clip else "on all inputs"
        near = f"within {at_most(self.radius)} of {self.center}"
        return f"{near} in {range_text(*self.clip)}" if self.clip else near


def _print_bounds(result: Any) -> None:
    header = ["target", "upper bound", "lower bound", "ratio", "method", "seconds"]
    rows = []
    has_estimates = any(bound.estimate is not None for bound in result)
    for bound in result:
        ratio = rounded_up(bound.upper / bound.lower, 3) if bound.lower else "-"
        rows.append(
            [
                bound.target,
                rounded_up(bound.upper),
                rounded_down(bound.lower),
                ratio,
                bound.method,
                f"{bound.seconds:.1f}",
            ]
        )
        if has_estimates:
            rows[-1].append("" if bound.estimate is None else f"{bound.estimate:.6g}")
    output.print_table([*header, "estimate (not proved)"] if has_estimates else header, rows, left=(0, 4))
