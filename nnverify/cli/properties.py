"""`nnverify monotone`, `nnverify fair` and `nnverify equivalent`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.cli.watchdog import Watchdog


def _values(text: str) -> Any:
    with suppress(ValueError):
        if ".." in text:
            low, high = map(int, text.split(".."))
            return range(low, high + 1)
        return tuple(map(float, text.split(":"))) if ":" in text else float(text)
    if ".." in text or ":" in text:
        raise click.BadParameter(f"expected LOW:HIGH, or whole numbers LOW..HIGH, not {text!r}")
    return text.split(",")


def _features(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    features = dict(text.partition("=")[::2] for text in texts)
    if len(features) < len(texts) or not all([*features, *features.values()]):
        raise click.BadParameter("expected NAME=VALUES, once for each name")
    return features


_shared = options.stacked(
    click.option(
        "--feature",
        "features",
        multiple=True,
        metavar="NAME=VALUES",
        callback=_features,
        help="A range LOW:HIGH, integers LOW..HIGH, a number, or categories A,B,C. One for each feature, in the "
        "model's order unless it names them.",
    ),
    options.timeout("Answer `timeout` after this long.", default=300),
    options.threads,
    options.seed,
    options.certificate,
    options.verbose,
    options.as_json,
)
_tolerance = click.option(
    "--tolerance", type=float, metavar="T", help="For each output; by default the class must stay."
)


@click.command("monotone", cls=options.Writing)
@options.model
@click.argument("feature")
@click.option("--output", "chosen", metavar="K", help="The output's number or class.")
@click.option("--increasing/--decreasing", default=None, help="The direction; by default whichever fits.")
@_shared
def monotone_command(feature: str, chosen: str | None, increasing: bool | None, **given: Any) -> None:
    """Prove that an output only rises, or only falls, with FEATURE.

    \b
    Example:
      nnverify monotone loans.onnx income --feature age=18..70 --feature income=1e4:15e4 --feature sex=f,m
    """

    def ask(network: Any, features: Any, **settings: Any) -> Any:
        from nnverify.api.properties import monotone

        number = chosen and options.output_of(chosen)
        return monotone(network, features, feature, output=number, increasing=increasing, **settings)

    _run(ask, **given)


@click.command("fair", cls=options.Writing)
@options.model
@click.argument("changed", nargs=-1, required=True)
@_tolerance
@_shared
def fair_command(changed: tuple[str, ...], tolerance: float | None, **given: Any) -> None:
    """Prove that changing only the features CHANGED does not matter."""

    def ask(network: Any, features: Any, **settings: Any) -> Any:
        from nnverify.api.properties import fair

        return fair(network, features, changed, tolerance=tolerance, **settings)

    _run(ask, **given)


@click.command("equivalent", cls=options.Writing)
@options.model
@click.argument("other")
@_tolerance
@_shared
def equivalent_command(other: str, tolerance: float | None, **given: Any) -> None:
    """Prove that MODEL and OTHER agree.

    A certificate is checked with --network run2=OTHER.
    """

    def ask(network: Any, features: Any, **settings: Any) -> Any:
        from nnverify.api.properties import equivalent

        return equivalent(network, other, features, tolerance=tolerance, input_shape=given["input_shape"], **settings)

    _run(ask, **given)


def _run(
    ask: Callable[..., Any],
    model: str,
    input_shape: tuple[int, ...] | None,
    features: dict[str, str],
    timeout: float,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    watchdog = Watchdog(timeout)
    from nnverify.analyses.properties.results import PropertyResult
    from nnverify.readers.models.load import load

    def present(found: PropertyResult) -> None:
        is_decided = found.verdict in ("holds", "violated")
        output.notify(found.notices)
        if as_json:
            output.print_json({name: value for name, value in vars(found).items() if not name.startswith("_")})
        else:
            doubt = "" if is_decided else "not decided: "
            output.echo(f"{found.verdict}: {doubt}{found.statement}")
            if found.inputs:
                output.print_table(*found._table())
        if certificate and is_decided:
            found.save(certificate)
        elif certificate:
            output.notify([f"no certificate is written, since the verdict is {found.verdict}"])

    watchdog.give_up = lambda: present(PropertyResult("timeout", seconds=timeout))
    with output.progress() as progress, watchdog.watching():
        network = load(model, input_shape)
        known = {own.name: {str(one): one for one in own.categories} for own in network.features if own.categories}
        ranges = {
            name: [known[name].get(one, one) for one in text.split(",")] if name in known else _values(text)
            for name, text in features.items()
        }
        found = ask(network, ranges, timeout=watchdog.deadline.remaining, progress=progress, **settings)
    present(found)


COMMANDS = (monotone_command, fair_command, equivalent_command)
