"""A run folder's memory: what the run is, its global margins, and one line for each finished input."""

import base64
import json
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout

from nnverify.certificates.archive import FORMAT, read_archive, write_archive
from nnverify.certificates.claims.lipschitz import LipschitzCertificate, LipschitzStatement
from nnverify.certificates.schema import Malformed, parsed, plain
from nnverify.errors import InputError
from nnverify.runs.records import VERDICTS, PackedRefutation, Record, RunSettings, Verdict
from nnverify.storage import PathLike, write_atomically

_MARGINS = "margins.cert"
_OWN_FILES = ("results.jsonl", "summary.json", "inputs.csv", "report.html", _MARGINS)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _line(record: Record) -> bytes:
    entry: dict[str, Any] = {"format": FORMAT, "index": record.index, "verdicts": list(map(astuple, record.verdicts))}
    if record.witness is not None:
        entry["witness"] = [record.witness.dtype.str, _text(record.witness.tobytes())]
    if record.proof is not None:
        entry |= {"format": record.proof.format, "proof": [record.proof.document, _text(record.proof.data)]}
    if record.notices:
        entry["notices"] = record.notices
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _record(line: bytes, radii: int) -> Record | None:
    """None for a line that a crash has torn; its input is then done again."""
    try:
        entry = json.loads(line)
        record = Record(int(entry["index"]), [Verdict(*fields) for fields in entry["verdicts"]])
        if "witness" in entry:
            record.witness = np.frombuffer(base64.b64decode(entry["witness"][1]), entry["witness"][0])
        if "proof" in entry:
            record.proof = PackedRefutation(entry["proof"][0], base64.b64decode(entry["proof"][1]), entry["format"])
        record.notices = tuple(entry.get("notices", ()))
    except (ValueError, TypeError, LookupError):
        return None
    is_whole = len(record.verdicts) == radii and all(own.verdict in VERDICTS for own in record.verdicts)
    return record if is_whole else None


class Journal:
    """Within a `with`, it holds the folder of this run alone. It refuses the folder of any other run."""

    def __init__(self, folder: PathLike, settings: RunSettings) -> None:
        self.folder = Path(folder)
        self.settings = settings
        self.format = FORMAT
        self.path = self.folder / "results.jsonl"
        self.records = dict[int, Record]()
        self._lock = FileLock(self.folder / ".lock")
        self._is_torn = False

    def __enter__(self) -> Self:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
            self._claim()
            content = self.path.read_bytes() if self.path.exists() else b""
        except Timeout:
            raise InputError(
                f"{self.folder}: another run is writing there; wait for it, or choose another folder"
            ) from None
        except (OSError, InputError) as error:
            self._lock.release()
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.folder}: cannot be used as a run folder: {error.strerror or error}") from None
        found = (_record(line, len(self.settings.eps)) for line in content.splitlines())
        self.records = {record.index: record for record in found if record is not None}
        self._is_torn = bool(content) and not content.endswith(b"\n")
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> None:
        marker = self.folder / "run.json"
        settings = json.loads(json.dumps(asdict(self.settings)))
        if not marker.exists():
            if taken := [name for name in _OWN_FILES if (self.folder / name).exists()]:
                raise InputError(f"{self.folder} already holds a {taken[0]} from something else; choose another folder")
            write_atomically(marker, json.dumps({"format": FORMAT, **settings}, indent=2) + "\n")
            return
        try:
            stored = dict(json.loads(marker.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{marker} is damaged, or from something else; choose another folder") from None
        if stored.get("format") not in range(1, FORMAT + 1):
            raise InputError(f"{marker} has format {stored.get('format')}, and this version reads 1 to {FORMAT}")
        if differing := [key for key in settings if stored.get(key) != settings[key]]:
            raise InputError(
                f"{self.folder} holds another run, which differs in {', '.join(differing)}; choose another folder"
            )
        self.format = stored["format"]

    def margins(self) -> LipschitzStatement | None:
        if not (path := self.folder / _MARGINS).exists():
            return None
        try:
            stored = parsed(LipschitzCertificate, read_archive(path)[1], "it")
        except Malformed as error:
            raise InputError(f"{path} is damaged: {error}") from None
        return LipschitzStatement(stored.claim, stored.proof)

    def keep_margins(self, margins: LipschitzStatement) -> None:
        certificate = LipschitzCertificate(margins.claim, margins.proof, self.settings.model_sha256)
        write_archive(self.folder / _MARGINS, plain(certificate))

    def add(self, records: list[Record]) -> None:
        new = [record for record in records if record.index not in self.records]
        try:
            with self.path.open("ab") as stream:
                stream.write((b"\n" if self._is_torn else b"") + b"".join(map(_line, new)))
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written: {error.strerror or error}. "
                "Finished inputs are kept, and the same command resumes"
            ) from None
        self._is_torn = False
        self.records |= {record.index: record for record in new}
