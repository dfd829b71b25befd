"""The `nnverify` command. Commands import their work late, so that `--help` is quick."""

import os
import signal
import sys
import threading
import traceback
from typing import Any

import click

from nnverify import __version__
from nnverify.cli import bounds, certify, check, compare, info, lipschitz, output, pop, properties, verify
from nnverify.deadlines import has_result, interrupted, unfinished
from nnverify.errors import InputError, command_line
from nnverify.runs.workers import keep_freed_memory


def _on_interrupt(*_: Any) -> None:
    """Handle Ctrl-C: stop with the result so far if there is one, and at once otherwise or the second time."""
    ends_at_once = interrupted.is_set() or not has_result.get()
    interrupted.set()
    if ends_at_once:
        raise KeyboardInterrupt
    output.echo("\nStopping with what is proved so far; Ctrl-C again to quit.", err=True)


class _Commands(click.Group):
    """Turns each error into one message and an exit status, and the first Ctrl-C into a passed deadline."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().main(*args, **kwargs)
        except SystemExit as ending:
            # Exit at once, since Python would wait for a step that was given up. But do not end the process of a
            # caller that runs the command within itself, which shows by its having replaced stdout.
            if not all(work.done() for work in tuple(unfinished)) and sys.stdout is sys.__stdout__:
                os._exit(int(ending.code or 0))  # `echo` has flushed each line
            raise

    def invoke(self, ctx: click.Context) -> Any:
        owns_signals = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGINT, _on_interrupt) if owns_signals else None
        keep_freed_memory()
        command_line.set()
        try:
            return super().invoke(ctx)
        except InputError as error:
            output.echo(f"Error: {error}", err=True)
            sys.exit(output.BAD_INPUT)
        except MemoryError:
            output.echo("Error: out of memory; use a cheaper method, or a smaller region or model", err=True)
            sys.exit(output.BAD_INPUT)
        except KeyboardInterrupt:
            output.echo("Interrupted.", err=True)
            sys.exit(output.INTERRUPTED)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if interrupted.is_set():  # a library may turn Ctrl-C into an error of its own
                sys.exit(output.INTERRUPTED)
            place = traceback.extract_tb(error.__traceback__)[-1]
            output.echo(
                f"Error: nnverify has a fault, and there is no result: {type(error).__name__}: {error} "
                f"({os.path.basename(place.filename)}, line {place.lineno}). Please report it.",
                err=True,
            )
            sys.exit(output.UNEXPECTED)
        finally:
            interrupted.clear()
            command_line.clear()
            if owns_signals:
                signal.signal(signal.SIGINT, previous)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="nnverify")
def main() -> None:
    """Prove things about neural networks, by semidefinite relaxations.

    MODEL is an .onnx, .onnx.gz or .nnet file. Indices start at 0. Exit status: 0 answered, 1 certificate rejected
    or requirement not met, 2 bad input, 3 a fault of nnverify.
    """


for _module in (info, lipschitz, certify, compare, verify, pop, check):
    main.add_command(_module.command)
for _command in (*bounds.COMMANDS, *properties.COMMANDS):
    main.add_command(_command)
