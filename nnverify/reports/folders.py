"""Make sure, before any work, that a folder can take a report."""

import json
from pathlib import Path

from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.storage import report_files, require_no_outputs


def require_own_folder(folder: PathLike, command: str) -> None:
    """For a report without a journal. It may replace an earlier one of the same command."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        summary = folder / "summary.json"
        is_own = summary.exists() and json.loads(summary.read_bytes())["command"] == command
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder for the report: {error.strerror}") from None
    except (ValueError, TypeError, KeyError):
        is_own = False
    require_no_outputs(folder, [path for path in report_files(folder) if is_own and path.name != "run.json"])
