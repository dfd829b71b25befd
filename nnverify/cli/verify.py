"""`nnverify verify`."""

from typing import Any

import click

from nnverify.cli import options, output
from nnverify.resources import Deadline
from nnverify.storage import write_atomically


def _competition_text(result: Any) -> str:
    if result.witness is None:
        return f"{result.verdict}\n"
    import numpy as np

    values = [
        (f"{kind}_{k}", value)
        for kind, part in (("X", result.witness), ("Y", result.outputs))
        for k, value in enumerate(part)
    ]
    return (
        "sat\n("
        + "\n ".join(f"({name} {np.format_float_positional(value, trim='0')})" for name, value in values)
        + ")\n"
    )


@click.command("verify")
@options.model
@click.argument("spec")
@options.output_file("--result", "Write the verdict and counterexample in VNN-COMP's format.")
@options.timeout("Answer `timeout` after this long.", default=300)
@options.seed
@options.certificate
@options.as_json
def command(
    model: str,
    input_shape: tuple[int, ...] | None,
    spec: str,
    result: str | None,
    timeout: float,
    seed: int,
    certificate: str | None,
    as_json: bool,
) -> None:
    """Decide a VNN-LIB 1.0 property.

    Prints `unsat` if it is proved that no input satisfies SPEC, `sat` with an input that does, `timeout` or `unknown`.
    """
    deadline = Deadline(timeout)
    from nnverify.analyses.robustness.verify import verify
    from nnverify.readers.models.load import load

    with output.progress() as progress:
        network = load(model, input_shape)
        found = verify(network, spec, timeout=deadline.remaining, seed=seed, progress=progress)
    output.notify(network.notices)
    if as_json:
        output.print_json(
            {"verdict": found.verdict, "witness": found.witness, "outputs": found.outputs, "seconds": found.seconds}
        )
    elif found.witness is not None and network.input_size > 20:
        click.echo("sat")
        output.notify([] if result else ["--result FILE or --json gives the counterexample"])
    else:
        click.echo(_competition_text(found), nl=False)
    if result:
        write_atomically(result, _competition_text(found))
    if certificate and found.verdict in ("sat", "unsat"):
        found.save(certificate)
    elif certificate:
        output.notify([f"no certificate is written, since the verdict is {found.verdict}"])
