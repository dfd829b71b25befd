"""`nnverify pop`."""

import math
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_down, rounded_up

FORMATS = ("maxcut", "bqp", "stable-set", "max-clique", "copositive", "singular-value", "json")
_MOST_PRINTED = 30  # entries of a point


@click.command("pop", cls=options.Writing)
@click.argument("file")
@click.option("--format", "kind", type=click.Choice(FORMATS), required=True, help="What the file describes.")
@options.method("auto")
@click.option("--perturbation", type=float, help="Use polya's form for unbounded sets, which gives only an estimate.")
@options.timeout("Stop with the best proved bound.")
@options.seed
@options.certificate
@options.as_json
def command(
    file: str,
    kind: Any,
    method: str,
    solver: str,
    timeout: float | None,
    seed: int,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Bound a polynomial optimisation problem, and find a feasible point.

    \b
    Example:
      nnverify pop graph.txt --format maxcut --method sublevel --level 6
    """
    deadline = Deadline(timeout)
    from nnverify.certificates.saving import save_certificate
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.questions.polynomial.result import Result
    from nnverify.questions.polynomial.solve import Solving
    from nnverify.readers.problems.load import file_hash, read_problem

    def present(result: Result) -> None:
        output.notify(result.notices)
        if as_json:
            output.print_json({name: value for name, value in vars(result).items() if not name.startswith("_")})
        else:
            _print_result(result)
        if certificate and result.sound:
            save_certificate(result._certificate(file_hash(file), kind), certificate)
        elif certificate:
            output.notify(["no certificate is written, since no bound was proved"])

    chosen = named_method(method, ("auto",), **settings)
    with output.progress() as progress:
        solving = deadline.awaited(lambda: Solving(read_problem(file, kind), solver, seed, deadline))
        progress("solving")
        result = deadline.held(lambda: solving.run(chosen), give_up=solving.so_far)
    present(result)


def _print_result(result: Any) -> None:
    if math.isinf(result.bound):
        is_proved = result.status in ("infeasible", "unbounded")
        output.echo(f"the problem is {result.status} (proved)" if is_proved else f"no bound: {result.status}")
    elif not result.sound:
        output.echo(f"estimate: {result.bound:.8g} (not proved)")
    elif result.minimises:
        output.echo(f"lower bound on the minimum: {rounded_down(result.bound, 8)} (proved)")
    else:
        output.echo(f"upper bound on the maximum: {rounded_up(result.bound, 8)} (proved)")
    if result.estimate is not None:
        output.echo(f"strengthened estimate: {result.estimate:.8g} (not proved; it may have cut off the optimum)")
    if result.point is None:
        output.echo("no feasible point found")
    else:
        attained = rounded_up(result.value, 8) if result.minimises else rounded_down(result.value, 8)
        entries = " ".join(f"{entry:.6g}" for entry in result.point[:_MOST_PRINTED])
        output.echo(f"best feasible value: {float(attained):.8g}")
        output.echo(f"at: {entries} ... (all in --json)" if len(result.point) > _MOST_PRINTED else f"at: {entries}")
    output.echo(f"method: {result.method}; solver: {result.status}; {result.seconds:.1f} s")
