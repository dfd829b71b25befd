"""`nnverify check`."""

import sys
from functools import partial

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline


@click.command("check")
@click.argument("certificate")
@click.option(
    "--model", required=True, metavar="MODEL", help="The model, or for `pop` the problem file, that it is about."
)
@options.input_shape
@click.option(
    "--data", metavar="PATH", help="Confirm that a claim of `certify` or `lipschitz --data` is about this data."
)
@options.scale
@options.channels
@options.labels
@options.columns
@options.classes
@click.option("--property", "spec", metavar="FILE", help="Confirm that a claim of `verify` is about this property.")
@options.networks
@click.option("--exact", is_flag=True, help="Repeat the check in rational arithmetic; for small networks.")
@click.option("--deterministic", is_flag=True, help="Factorise where a proof rests on the randomised test.")
@options.as_json
def command(
    certificate: str,
    model: str,
    input_shape: tuple[int, ...] | None,
    data: str | None,
    scale: float | None,
    channels: str | None,
    labels: str | None,
    label_column: tuple[str, ...],
    drop_columns: tuple[str, ...],
    classes: str | None,
    spec: str | None,
    networks: dict[str, str],
    exact: bool,
    deterministic: bool,
    as_json: bool,
) -> None:
    """Prove a certificate's claim again, without any solver.

    The exit status is 0 if it holds, and 1 if it is rejected.
    """
    from nnverify.certificates.check import check

    with output.progress() as progress:
        progress("checking")
        checking = partial(
            check,
            certificate,
            model,
            exact=exact,
            deterministic=deterministic,
            input_shape=input_shape,
            data=data,
            scale=scale,
            channels=channels,
            labels=labels,
            label_column=label_column or None,
            drop_columns=drop_columns or None,
            classes=classes,
            property=spec,
            networks=networks,
        )
        result = Deadline().awaited(checking)  # so that Ctrl-C need not wait for a long step
    output.notify(result.notices)
    if as_json:
        output.print_json({**vars(result), "exact": exact})
    elif result.accepted:
        output.echo(f"Proved in exact arithmetic, for {result.model}:" if exact else f"Proved, for {result.model}:")
        output.echo("\n".join(f"  {claim}" for claim in result.claims))
    else:
        output.echo(f"Rejected: {result.reason}")
    sys.exit(0 if result.accepted else output.FAILED)
