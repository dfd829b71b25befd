"""`nnverify verify`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.progress import Progress
from nnverify.storage import write_atomically


@click.command("verify", cls=options.Writing)
@options.model
@click.argument("spec")
@options.output_file("--result", "Write the verdict and counterexample in VNN-COMP's format.")
@options.report
@options.networks
@options.method("auto", "linear")
@options.threads
@options.timeout("Answer `timeout` after this long.", default=300)
@options.exit_code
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
    exit_code: bool,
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
    from nnverify.questions.verify.api import verify
    from nnverify.questions.verify.result import VerifyResult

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
            require_proof=exit_code,
        )

    def keep(found: VerifyResult) -> None:
        if result:
            write_atomically(result, found.competition_text())
        elif found.is_too_long_to_print and not as_json:
            output.notify(["--result FILE or --json gives the counterexample"])

    output.answer(work, as_json, certificate, out, keep)
