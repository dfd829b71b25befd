"""`nnverify pop`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.progress import Progress

FORMATS = ("maxcut", "bqp", "stable-set", "max-clique", "copositive", "singular-value", "json")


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
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.prover.settings import Settings
    from nnverify.questions.polynomial.solve import solve_file

    chosen = named_method(method, ("auto",), **settings)

    def work(progress: Progress) -> Any:
        left = deadline.remaining if deadline.is_set else None
        return solve_file(
            file, kind, Settings(method=chosen, solver=solver, timeout=left, seed=seed, progress=progress)
        )

    output.answer(work, as_json, certificate)
