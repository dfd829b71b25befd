"""A report's folder is locked, and its report is replaced as a whole or not at all."""

import json
import shutil

import numpy as np
import pytest

import nnverify
from nnverify import InputError, storage
from tests.oracles import random_weights, save_onnx
from tests.properties import write_property

BOX = nnverify.Box([0, 0], [1, 1])


@pytest.fixture
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("nnverify.reports.pages.rendered", lambda figure, kind: kind.encode())  # drawing is slow
    return [save_onnx(tmp_path / f"{name}.onnx", random_weights([2, 3, 2], k)) for k, name in enumerate(["old", "new"])]


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["bounds", "jacobian", "lipschitz", "verify"])
def test_a_second_run_is_refused_while_the_first_works(models, tmp_path, name):
    question = {"spec": write_property(tmp_path, [0, 0], [1, 1], 2, "")} if name == "verify" else {"region": BOX}
    refusals = []

    def start_another(text):
        with pytest.raises(InputError, match="another run is writing") as refusal:
            getattr(nnverify, name)(models[1], **question, out="r")
        refusals.append(refusal)

    getattr(nnverify, name)(models[0], **question, out="r", progress=start_another)
    assert refusals and json.loads((tmp_path / "r/summary.json").read_text())["model"] == "old.onnx"


def test_a_failed_write_keeps_the_old_report_and_prints_the_result(models, tmp_path, monkeypatch, cli):
    flags = "--lower", 0, "--upper", 1, "--jobs", 1, "--out", "r"
    cli("bounds", models[0], *flags)
    before, replace = contents(tmp_path / "r"), storage._replace

    def without_room_for_the_page(target, data):
        if target.name == "report.html":
            raise OSError(28, "No space left on device")
        replace(target, data)

    monkeypatch.setattr(storage, "_replace", without_room_for_the_page)
    done = cli("bounds", models[1], *flags, status=2)
    assert "proved upper" in done.stdout and "No space left" in done.stderr
    assert contents(tmp_path / "r") == before
    np.savez("d.npz", x=np.eye(2), y=[0, 1])
    assert "certified" in cli("certify", models[1], "--data", "d.npz", "--eps", 0, "--out", "run", status=2).stdout
    assert not (tmp_path / "run/summary.json").exists()


def test_a_crash_never_mixes_two_reports(models, tmp_path, monkeypatch):
    nnverify.bounds(models[0], BOX, jobs=1, out="r")
    (tmp_path / "r/notes.txt").write_text("mine")
    crashes, move = [], shutil.move

    def copy_and_move(source, target):
        crashes.append(shutil.copytree("r", tmp_path / f"crash{len(crashes)}"))
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", copy_and_move)
        nnverify.bounds(models[1], BOX, jobs=1, out="r")
    new = contents(tmp_path / "r")
    assert len(crashes) > 4 and new["notes.txt"] == b"mine"
    for folder in crashes:
        assert all(new[name] == content for name, content in contents(folder).items() if name[0] != ".")
        with storage.locked(folder):
            assert contents(folder) == new


def test_a_lone_certificate_is_replaced_but_no_other_file(models, tmp_path):
    (tmp_path / "r").mkdir()
    (tmp_path / "r/report.cert").write_text("mine")
    with pytest.raises(InputError, match="is not a certificate"):
        nnverify.bounds(models[1], BOX, jobs=1, out="r")
    (tmp_path / "r/report.cert").unlink()
    nnverify.bounds(models[0], BOX, jobs=1).save("r/report.cert")
    nnverify.bounds(models[1], BOX, jobs=1, out="r")
    assert nnverify.check("r/report.cert", models[1]).accepted
