"""`nnverify compare`."""

import click

from nnverify.cli import options, output


@click.command("compare", cls=options.Writing)
@click.argument("first", metavar="RUN")
@click.argument("second", metavar="RUN")
@options.report
@options.as_json
def command(first: str, second: str, out: str | None, as_json: bool) -> None:
    """Compare two run folders of certify on the same data.

    \b
    Example:
      nnverify compare last-release/ candidate/ --out comparison
    """
    from nnverify.questions.compare.api import compare

    output.answer(lambda progress: compare(first, second, out=out), as_json, None, out)
    if not (out or as_json):
        output.notify(["--out DIR writes a report, with both curves and pictures of these inputs"])
