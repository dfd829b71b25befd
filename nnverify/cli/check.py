"""`nnverify check`."""

import sys

import click

from nnverify.cli import options, output


@click.command("check")
@click.argument("certificate")
@click.option("--model", required=True, metavar="MODEL", help="The model that the certificate is about.")
@options.input_shape
@click.option("--exact", is_flag=True, help="Repeat the check in rational arithmetic; for small networks.")
@options.as_json
def command(certificate: str, model: str, input_shape: tuple[int, ...] | None, exact: bool, as_json: bool) -> None:
    """Prove a certificate's claim again, without any solver.

    The exit status is 0 if it holds, and 1 if it is rejected.
    """
    from nnverify.certificates.check import check
    from nnverify.readers.models.load import load

    with output.progress() as progress:
        network = load(model, input_shape)
        progress("checking")
        result = check(certificate, network, exact=exact)
    output.notify(network.notices)
    if as_json:
        output.print_json({**vars(result), "exact": exact})
    elif result.accepted:
        click.echo(f"Proved{' in exact arithmetic' * exact}, for {network.name} (SHA-256 {network.sha256[:16]}...):")
        click.echo("\n".join(f"  {claim}" for claim in result.claims))
    else:
        click.echo(f"Rejected: {result.reason}")
    sys.exit(0 if result.accepted else 1)
