"""`nnverify verify`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline, Progress
from nnverify.storage import write_atomically

_MOST_PRINTED = 20  # inputs of a counterexample


def _competition_text(result: Any) -> str:
    """Return the verdict and any counterexample in VNN-COMP's format."""
    return f"{result.verdict}\n{result._assignment}"


@click.command("verify", cls=options.Writing)
@options.model
@click.argument("spec")
@options.output_file("--result", "Write the verdict and counterexample in VNN-COMP's format.")
@options.report
@options.networks
@options.method("auto", "linear")
@options.threads
@options.timeout("Answer `timeout` after this long.", default=300)
@options.seed
@options.certificate
@options.verbose
@options.as_json
def command(
    model: str,
    input_shape: tuple[int, ...] | None,
    spec: str,
    result: str | None,
    out: str | None,
    networks: dict[str, str],
    method: str,
    solver: str,
    jobs: int | None,
    timeout: float,
    seed: int,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Decide a property in VNN-LIB 1.0 or 2.0.

    Prints `unsat` if it is proved that no input satisfies SPEC, `sat` with an input that does, `timeout` or `unknown`.
    """
    deadline = Deadline(timeout)
    from nnverify.prover.polynomial.methods import named_method
    from nnverify.questions.verify.analysis import VerifyResult
    from nnverify.questions.verify.api import verify

    def present(found: VerifyResult) -> None:
        output.notify(found.notices)
        if as_json:
            output.print_json({name: value for name, value in vars(found).items() if not name.startswith("_")})
        elif found.witness is not None and len(found.witness) > _MOST_PRINTED:
            output.echo("sat")
            output.notify([] if result else ["--result FILE or --json gives the counterexample"])
        else:
            output.echo(_competition_text(found), nl=False)
        if result:
            write_atomically(result, _competition_text(found))
        if certificate and found.verdict in ("sat", "unsat"):
            found.save(certificate)
        elif certificate:
            output.notify([f"no certificate is written, since the verdict is {found.verdict}"])

    def work(progress: Progress) -> VerifyResult:
        return verify(
            model,
            spec,
            timeout=deadline.remaining,
            seed=seed,
            input_shape=input_shape,
            progress=progress,
            method=named_method(method, ("auto", "linear"), **settings),
            solver=solver,
            jobs=jobs,
            networks=networks,
            out=out,
        )

    output.answer(work, present, out)
