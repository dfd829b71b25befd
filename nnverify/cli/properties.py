"""`nnverify monotone`, `nnverify fair` and `nnverify equivalent`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from nnverify.cli import options, output
from nnverify.deadlines import Deadline
from nnverify.progress import Progress


def _number_or_max(text: str) -> float | str:
    return text if text == "max" else float(text)


_shared = options.stacked(
    options.features,
    options.timeout("Answer `timeout` after this long.", default=300),
    options.threads,
    options.exit_code,
    options.seed,
    options.certificate,
    options.verbose,
    options.as_json,
)
_tolerance = click.option(
    "--tolerance",
    type=_number_or_max,
    metavar="T",
    help="For each output, or `max` to find the largest gap. By default the class must stay.",
)


@click.command("monotone", cls=options.Writing)
@options.model
@click.argument("feature")
@click.option("--output", "chosen", metavar="K", help="The output's class, or its place if no class is a number.")
@click.option("--increasing/--decreasing", default=None, help="The direction; by default whichever fits.")
@_shared
def monotone_command(feature: str, chosen: str | None, increasing: bool | None, **given: Any) -> None:
    """Prove that an output only rises, or only falls, with FEATURE.

    \b
    Example:
      nnverify monotone loans.onnx income --feature age=18..70 --feature income=1e4:15e4 --feature sex=f,m
    """

    def ask(model: str, features: Any, deadline: Deadline, **settings: Any) -> Any:
        from nnverify.questions.properties.api import monotone

        number = chosen and options.output_of(chosen)
        return monotone(
            model, features, feature, output=number, increasing=increasing, timeout=deadline.remaining, **settings
        )

    _run(ask, **given)


@click.command("fair", cls=options.Writing)
@options.model
@click.argument("changed", nargs=-1, required=True)
@_tolerance
@_shared
def fair_command(changed: tuple[str, ...], tolerance: float | str | None, **given: Any) -> None:
    """Prove that changing only the features CHANGED does not matter."""

    def ask(model: str, features: Any, deadline: Deadline, **settings: Any) -> Any:
        from nnverify.questions.properties.api import fair

        return fair(model, features, changed, tolerance=tolerance, timeout=deadline.remaining, **settings)

    _run(ask, **given)


@click.command("equivalent", cls=options.Writing)
@options.model
@click.argument("other")
@_tolerance
@_shared
def equivalent_command(other: str, tolerance: float | str | None, **given: Any) -> None:
    """Prove that MODEL and OTHER agree.

    A certificate is checked with --network run2=OTHER.
    """

    def ask(model: str, features: Any, deadline: Deadline, **settings: Any) -> Any:
        from nnverify.questions.properties.api import equivalent

        return equivalent(model, other, features, tolerance=tolerance, timeout=deadline.remaining, **settings)

    _run(ask, **given)


def _run(
    ask: Callable[..., Any],
    model: str,
    input_shape: tuple[int, ...] | None,
    features: dict[str, str],
    timeout: float,
    exit_code: bool,
    certificate: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Answer the question that `ask` puts, print the result, and write any certificate."""
    deadline = Deadline(timeout)
    from nnverify.questions.result import Requirement

    def work(progress: Progress) -> Any:
        found = ask(model, features, deadline, input_shape=input_shape, progress=progress, **settings)
        return replace(found, requirement=Requirement.of_proof(found.holds)) if exit_code else found

    output.answer(work, as_json, certificate)


COMMANDS = (monotone_command, fair_command, equivalent_command)
