"""The stored certificates, and the model or problem that each is about."""

from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored"


def subject_of(path):
    beside = [path.with_suffix(suffix) for suffix in (".json", ".onnx") if path.with_suffix(suffix).exists()]
    return beside[0] if beside else path.with_name("problem.txt" if path.stem == "pop" else "model.onnx")
