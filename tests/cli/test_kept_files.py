"""No output replaces a file that is not its own, and no stored run answers another question."""

import shutil

import numpy as np
import pytest
from torch import nn

import nnverify
from tests.conftest import ROOT
from tests.oracles import random_weights, save_onnx
from tests.properties import write_property

STORED = ROOT / "tests/stored"
LOCAL = "lipschitz m.onnx --data d.npz --radius 0.01 --method product --jobs 1"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_onnx(tmp_path / "m.onnx", random_weights([2, 4, 2], 0))
    write_property(tmp_path, [0, 0], [1, 1], 2, "(assert (>= Y_0 99))").rename("p.vnnlib")
    np.savez("d.npz", x=np.eye(2), y=[0, 1])
    (tmp_path / "mine").mkdir()
    for name in ("notes.txt", "mine/bounds.csv"):
        (tmp_path / name).write_text("a year of work")
    (tmp_path / "link").symlink_to("m.onnx")
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file() and path.stat().st_size}


@pytest.mark.parametrize(
    "command",
    [
        "lipschitz m.onnx --certificate m.onnx",
        "lipschitz m.onnx --certificate link",
        "lipschitz m.onnx --certificate notes.txt",
        "lipschitz m.onnx --out mine",
        f"{LOCAL} --out mine",
        "certify m.onnx --data d.npz --eps 0.01 --certificate d.npz",
        "certify m.onnx --data d.npz --eps 0.01 --out run --certificate run/summary.json",
        "verify m.onnx p.vnnlib --result p.vnnlib",
        "verify m.onnx p.vnnlib --result notes.txt",
        "verify m.onnx p.vnnlib --result same --certificate same",
    ],
)
def test_a_file_of_the_user_is_kept(files, cli, command):
    before = files()
    cli.refused(*command.split())
    assert files() == before


def test_from_python_too(files):
    before = files()
    with pytest.raises(nnverify.InputError):
        nnverify.lipschitz("m.onnx", method="product").save("m.onnx")
    assert files() == before


def test_an_earlier_output_and_an_empty_file_are_replaced(files, cli, tmp_path):
    (tmp_path / "r").touch()
    for _ in range(2):
        cli("verify", "m.onnx", "p.vnnlib", "--result", "r", "--certificate", "c")
        cli(*LOCAL.split(), "--out", "run", "--certificate", "c")
    assert (tmp_path / "r").read_text() == "unsat\n"


class Skipping(nn.Module):
    def __init__(self, parts, source):
        super().__init__()
        self.parts, self.source = parts, source

    def forward(self, x):
        hidden = self.parts[0](x).relu()
        return self.parts[2]((x, hidden)[self.source] + self.parts[1](hidden).relu())


def test_a_run_does_not_resume_for_another_function(tmp_path):
    parts, convolution = nn.ModuleList([nn.Linear(4, 4) for _ in range(3)]), nn.Conv2d(1, 1, 1)
    averaged = nn.Sequential(convolution, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    pairs = [
        ((nn.Sequential(parts[0], nn.Sigmoid()), None), (nn.Sequential(parts[0]), None)),
        ((Skipping(parts, 0), None), (Skipping(parts, 1), None)),
        ((averaged, (1, 2, 2)), (averaged, (1, 1, 4))),
    ]
    for k, (first, second) in enumerate(pairs):
        options = {"eps": 0.1, "tolerance": 0.1, "jobs": 1, "out": tmp_path / str(k)}
        nnverify.certify(first[0], np.zeros((1, 4)), input_shape=first[1], **options)
        with pytest.raises(nnverify.InputError, match="holds another run"):
            nnverify.certify(second[0], np.zeros((1, 4)), input_shape=second[1], **options)


def test_a_verdict_of_format_2_is_proved_again_before_it_is_reused(tmp_path):
    """The folder is that of this module with a final Sigmoid, which format 2 gave the same hash."""
    body = nn.Linear(1, 1)
    body.weight.data[:], body.bias.data[:] = 1, 0
    for k, (module, verdict) in enumerate(((nn.Sequential(body, nn.Sigmoid()), "certified"), (body, "falsified"))):
        folder = shutil.copytree(STORED / "format-2/module-run", tmp_path / str(k))
        result = nnverify.certify(module, np.zeros((1, 1)), eps=0.3, tolerance=0.1, jobs=1, out=folder)
        result.save_certificate(tmp_path / "c")
        assert result.verdicts() == [verdict] and nnverify.check(tmp_path / "c", module).accepted
