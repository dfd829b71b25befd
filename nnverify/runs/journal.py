"""A run folder's memory: what the run is, and one line for each finished input."""

import base64
import json
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.analyses.robustness.one_input import VERDICTS, Record, Verdict
from nnverify.errors import InputError
from nnverify.storage import PathLike, write_atomically

FORMAT = 1
_OWN_FILES = ("results.jsonl", "summary.json", "inputs.csv", "report.html")


def _line(record: Record) -> bytes:
    entry: dict[str, Any] = {"format": FORMAT, "index": record.index, "verdicts": [astuple(v) for v in record.verdicts]}
    if record.witness is not None:
        entry["witness"] = [record.witness.dtype.str, base64.b64encode(record.witness.tobytes()).decode()]
    if record.proof is not None:
        entry["proof"] = [record.proof[0], base64.b64encode(record.proof[1]).decode()]
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _record(line: bytes, radii: int) -> Record | None:
    """None for a line that a crash has torn; its input is then done again."""
    try:
        entry = json.loads(line)
        verdicts = [Verdict(*fields) for fields in entry["verdicts"]]
        witness = (
            np.frombuffer(base64.b64decode(entry["witness"][1]), entry["witness"][0]) if "witness" in entry else None
        )
        proof = (entry["proof"][0], base64.b64decode(entry["proof"][1])) if "proof" in entry else None
        whole = len(verdicts) == radii and all(verdict.verdict in VERDICTS for verdict in verdicts)
        return Record(int(entry["index"]), verdicts, witness, proof) if whole else None
    except (ValueError, TypeError, LookupError):
        return None


class Journal:
    """Opens or starts the folder of the run `identity`, and refuses that of any other."""

    def __init__(self, folder: PathLike, identity: dict[str, Any]) -> None:
        self.folder, self.records = Path(folder), dict[int, Record]()
        self.path = self.folder / "results.jsonl"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._claim({"format": FORMAT, **json.loads(json.dumps(identity))})
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a run folder: {error.strerror or error}") from None
        found = (_record(line, len(identity["eps"])) for line in content.splitlines())
        self.records = {record.index: record for record in found if record is not None}
        self._torn = content[-1:] not in (b"", b"\n")

    def _claim(self, identity: dict[str, Any]) -> None:
        marker = self.folder / "run.json"
        if not marker.exists():
            if taken := [name for name in _OWN_FILES if (self.folder / name).exists()]:
                raise InputError(f"{self.folder} already holds a {taken[0]} from something else; choose another folder")
            write_atomically(marker, json.dumps(identity, indent=2) + "\n")
            return
        try:
            stored = dict(json.loads(marker.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{marker} is damaged, or from something else; choose another folder") from None
        if stored.get("format") != FORMAT:
            raise InputError(f"{marker} has format {stored.get('format')}, and this version reads format {FORMAT}")
        if differing := [key for key in identity if stored.get(key) != identity[key]]:
            raise InputError(
                f"{self.folder} holds another run, which differs in {', '.join(differing)}; choose another folder"
            )

    def add(self, records: list[Record]) -> None:
        new = [record for record in records if record.index not in self.records]
        try:
            with self.path.open("ab") as stream:
                stream.write(b"\n" * self._torn + b"".join(map(_line, new)))
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written: {error.strerror or error}. "
                "Finished inputs are kept, and the same command resumes"
            ) from None
        self._torn = False
        self.records |= {record.index: record for record in new}
