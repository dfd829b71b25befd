"""The records of `certify`, as lines of a journal."""

import base64
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from nnverify.certificates.archive import FORMAT
from nnverify.runs.journal import LineCodec
from nnverify.runs.records import VERDICTS, PackedProof, Record, RunSettings, Verdict


def as_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def record_lines(settings: RunSettings) -> LineCodec[Record]:
    return LineCodec(_written, partial(_read, len(settings.eps) or 2))


def _written(record: Record) -> dict[str, Any]:
    entry: dict[str, Any] = {"format": FORMAT, "index": record.index, "verdicts": list(map(astuple, record.verdicts))}
    if record.witness is not None:
        entry["witness"] = [record.witness.dtype.str, as_text(record.witness.tobytes())]
    if record.proof is not None:
        entry |= {"format": record.proof.format, "proof": [record.proof.document, as_text(record.proof.data)]}
    return entry | {
        name: value for name in ("notices", "radii", "parameters", "shares") if (value := vars(record)[name])
    }


def _read(verdicts: int, entry: dict[str, Any]) -> Record:
    record = Record(int(entry["index"]), [Verdict(*fields) for fields in entry["verdicts"]])
    if "witness" in entry:
        record.witness = np.frombuffer(base64.b64decode(entry["witness"][1]), entry["witness"][0])
    if "proof" in entry:
        record.proof = PackedProof(entry["proof"][0], base64.b64decode(entry["proof"][1]), entry["format"])
    if "radii" in entry:
        record.radii = float(entry["radii"][0]), float(entry["radii"][1])
    if "parameters" in entry:
        record.parameters = tuple(map(float, entry["parameters"]))
    if "shares" in entry:
        record.shares = float(entry["shares"][0]), float(entry["shares"][1])
    record.notices = tuple(entry.get("notices", ()))
    if len(record.verdicts) != verdicts or any(found.verdict not in VERDICTS for found in record.verdicts):
        raise ValueError("its verdicts are damaged")
    return record
