"""The journal of a run folder: the settings, the global Lipschitz bounds on margins, and a line for each input."""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, Self, TypeVar

from nnverify.certificates.archive import FORMAT, read_archive
from nnverify.certificates.claims.lipschitz import LipschitzCertificate, LipschitzStatement
from nnverify.certificates.saving import save_certificate
from nnverify.certificates.schema import Malformed, parsed
from nnverify.errors import InputError
from nnverify.legacy.opening import StoredFormat, layout_mark, open_certificate, open_run_folder
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.storage import locked, require_no_outputs, write_atomically

_MARGINS = "margins.cert"
_SHORTER_LINES = "lines_with_a_shorter_timeout"
_DAMAGE = (ValueError, TypeError, LookupError, zlib.error)


class Entry(Protocol):
    @property
    def index(self) -> int: ...

    @property
    def is_open(self) -> bool: ...


_Entry = TypeVar("_Entry", bound=Entry)


@dataclass(frozen=True)
class LineCodec(Generic[_Entry]):
    """The functions that write an entry as a JSON object and read it back.

    Reading a damaged entry may raise any error of `_DAMAGE`.
    """

    written: Callable[[_Entry], dict[str, Any]]
    read: Callable[[dict[str, Any]], _Entry]


def entries_of(content: bytes, lines: LineCodec[_Entry]) -> Iterator[tuple[int, _Entry]]:
    """Yield the entries of a journal with their line numbers. A later entry replaces an earlier one of its input."""
    for number, line in enumerate(content.splitlines()):
        with suppress(*_DAMAGE):  # a crash has torn the line, and its input is done again
            yield number, lines.read(json.loads(line))


def read_marker(folder: Path) -> dict[str, Any]:
    """Return the format and the settings in a folder's run.json."""
    marker = folder / "run.json"
    try:
        stored = dict(json.loads(marker.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{marker} is damaged, or from something else; choose another folder") from None
    if stored.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{marker} has format {stored.get('format')}, and this version reads 1 to {FORMAT}")
    return stored


class Journal(Generic[_Entry]):
    """The stored results of a run. As a context manager it locks the folder, and refuses that of any other run.

    A run may resume with a longer timeout. The entries that the shorter one left open are `earlier`, not `records`.
    `format` is that of the release that began the run. If the regions were narrowed to real rows, `given` has the
    settings from before that.
    """

    def __init__(
        self, folder: PathLike, settings: Any, network: Network, lines: LineCodec[_Entry], given: Any = None
    ) -> None:
        self.network = network
        self.folder = Path(folder)
        self.settings = settings
        self.format = StoredFormat(FORMAT)
        self.path = self.folder / "results.jsonl"
        self.records = dict[int, _Entry]()
        self.earlier = dict[int, _Entry]()
        self._lines = lines
        self._given = given or settings
        self._shorter_lines = 0  # how many were written under a shorter timeout
        self._lock = ExitStack()
        self._is_torn = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(locked(self.folder))
            try:
                content = self.path.read_bytes() if self.path.exists() else b""
                self._claim(len(content.splitlines()))
            except OSError as error:
                raise InputError(f"{self.folder}: cannot be used as a run folder: {error.strerror or error}") from None
            self._lock = stack.pop_all()
        for number, entry in entries_of(content, self._lines):
            self.records.pop(entry.index, None)
            (self.earlier if entry.is_open and number < self._shorter_lines else self.records)[entry.index] = entry
        self._is_torn = bool(content) and not content.endswith(b"\n")
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def _claim(self, lines: int) -> None:
        """Write run.json into a new folder, or check that the stored one describes this run."""
        marker = self.folder / "run.json"
        settings, given = json.loads(json.dumps([asdict(self.settings), asdict(self._given)]))
        if not marker.exists():
            require_no_outputs(self.folder)
            layout = layout_mark(self.network)
            write_atomically(marker, json.dumps({"format": FORMAT, **settings, **layout}, indent=2) + "\n")
            return
        stored = read_marker(self.folder)
        self.format, differing = open_run_folder(stored, settings, given, self.network)
        if differing == ["timeout"] and _is_longer(settings["timeout"], stored.get("timeout")):
            stored |= {"timeout": settings["timeout"], _SHORTER_LINES: lines}
            write_atomically(marker, json.dumps(stored, indent=2) + "\n")
        elif differing:
            raise InputError(
                f"{self.folder} holds another run, which differs in {', '.join(differing)}; choose another folder"
            )
        self._shorter_lines = shorter if isinstance(shorter := stored.get(_SHORTER_LINES), int) else 0

    def margins(self) -> LipschitzStatement | None:
        """Return the stored global Lipschitz bounds on the margins, if there are any."""
        if not (path := self.folder / _MARGINS).exists():
            return None
        try:
            stored = parsed(LipschitzCertificate, open_certificate(*read_archive(path))[1], "it")
        except Malformed as error:
            raise InputError(f"{path} is damaged: {error}") from None
        return LipschitzStatement(stored.claim, stored.proof)

    def keep_margins(self, margins: LipschitzStatement, network: Network) -> None:
        """Store the global Lipschitz bounds on the margins, which were proved on the layers of this network."""
        certificate = LipschitzCertificate(margins.claim, margins.proof, self.network.sha256)
        save_certificate(certificate, self.folder / _MARGINS, network)

    def forget(self, index: int) -> None:
        """Drop the entry of an input, so that it is done again. Its new line will replace the old one."""
        self.records.pop(index, None)
        self.earlier.pop(index, None)

    def add(self, records: list[_Entry]) -> None:
        """Append a line for each record that is new."""
        new = [record for record in records if record.index not in self.records]
        text = "".join(json.dumps(self._lines.written(record), separators=(",", ":")) + "\n" for record in new)
        try:
            with self.path.open("ab") as stream:
                stream.write((b"\n" if self._is_torn else b"") + text.encode())
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written: {error.strerror or error}. "
                "Finished inputs are kept, and the same command resumes"
            ) from None
        self._is_torn = False
        self.records |= {record.index: record for record in new}


def _is_longer(timeout: float | None, stored: Any) -> bool:
    """Return whether a timeout allows more work than the stored one. No timeout means the least work."""
    return timeout is not None and (stored is None or (isinstance(stored, int | float) and timeout > stored))
