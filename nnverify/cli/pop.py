"""`nnverify pop`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.decimals import rounded_down, rounded_up
from nnverify.resources import Deadline

FORMATS = ("maxcut", "bqp", "stable-set", "max-clique", "copositive", "singular-value", "json")


@click.command("pop")
@click.argument("file")
@click.option("--format", "kind", type=click.Choice(FORMATS), required=True, help="What the file describes.")
@options.method("auto")
@click.option("--perturbation", type=float, help="Use polya's form for unbounded sets, which gives only an estimate.")
@options.timeout("Stop with the best proved bound.")
@options.seed
@options.as_json
def command(
    file: str, kind: str, method: str, solver: str, timeout: float | None, seed: int, as_json: bool, **settings: Any
) -> None:
    """Bound a polynomial optimisation problem, and find a feasible point.

    \b
    Example:
      nnverify pop graph.txt --format maxcut --method sublevel --level 6
    """
    deadline = Deadline(timeout)
    from nnverify.analyses.polynomial.methods import named_method
    from nnverify.readers.problems.load import solve_file

    chosen = named_method(method, ("auto",), **settings)
    with output.progress() as progress:
        progress("solving")
        result = solve_file(file, kind, chosen, solver, deadline, seed)
    if as_json:
        output.print_json(vars(result))
        return
    side = f"{'lower' if result.minimises else 'upper'} bound on the {'minimum' if result.minimises else 'maximum'}"
    bound = (rounded_down if result.minimises else rounded_up)(result.bound, 8)
    click.echo(f"{side}: {bound} (proved)" if result.sound else f"estimate: {result.bound:.8g} (not proved)")
    if result.estimate is not None:
        click.echo(f"strengthened estimate: {result.estimate:.8g} (not proved; it may have cut off the optimum)")
    click.echo("no feasible point found" if result.point is None else f"best feasible value: {result.value:.8g}")
    if result.point is not None:
        click.echo(
            "at: "
            + " ".join(f"{entry:.6g}" for entry in result.point[:30])
            + " ... (all in --json)" * (len(result.point) > 30)
        )
    click.echo(f"method: {result.method}; solver: {result.status}; {result.seconds:.1f} s")
