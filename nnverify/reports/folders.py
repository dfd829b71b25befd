"""Hold a report's folder from before the work until the report is written."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nnverify.certificates.saving import require_room_for_archive
from nnverify.names import PathLike
from nnverify.storage import REPORT_CERTIFICATE, locked, report_files, require_no_outputs


@contextmanager
def report_folder(folder: PathLike | None, command: str) -> Iterator[None]:
    """Lock the folder of a report without a journal, if there is one. It may hold an earlier report of the command."""
    if folder is None:
        yield
        return
    with locked(folder := Path(folder)):
        if _command_of(folder) == command:
            replaced = [path for path in report_files(folder) if path.name != "run.json"]
        else:
            replaced = [folder / REPORT_CERTIFICATE]
        require_no_outputs(folder, replaced)
        require_room_for_archive(folder / REPORT_CERTIFICATE)
        yield


def _command_of(folder: Path) -> str | None:
    try:
        return json.loads((folder / "summary.json").read_bytes())["command"]
    except (OSError, ValueError, TypeError, KeyError):
        return None
