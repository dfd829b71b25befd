import csv
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import nnverify
from tests.oracles import network_of, random_weights, save_onnx

NAME = "=<img src=x onerror=document.title=1>$a^$.onnx"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, weights = tmp_path_factory.mktemp("report"), random_weights([64, 12, 3], 0)
    points = np.random.default_rng(0).random((20, 64))
    result = nnverify.certify(
        save_onnx(folder / NAME, weights),
        points,
        network_of(weights)(points).argmax(axis=1),
        eps=[0.001, 0.02, 0.3],
        jobs=1,
    )
    result.save(folder / "run")
    return result, folder / "run"


def test_the_files_agree_with_the_result(saved):
    result, folder = saved
    with (folder / "inputs.csv").open() as stream:
        header, *rows = csv.reader(stream)
    assert header == ["index", "eps", "label", "verdict", "method", "margin_bound", "seconds"]
    assert [row[3] for row in rows if row[1] == "0.3"] == result.verdicts(0.3)
    assert all(float(row[5]) > 0 for row in rows if row[3] == "certified")
    assert np.array_equal(np.load(folder / "counterexamples.npz")["x"], list(result.counterexamples.values()))
    assert {path.stem for path in (folder / "figures").glob("*.pdf")} == {
        "accuracy",
        "methods",
        "margins",
        "counterexamples",
    }
    assert all(
        link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', (folder / "report.html").read_text())
    )


def test_the_page_in_a_browser(saved, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    result, folder = saved
    probe = (
        "<script>onload = () => document.body.append(`drawn ${[...document.images].filter(i => "
        "i.naturalWidth).length} of ${document.images.length}`)</script>"
    )
    (tmp_path / "page.html").write_text((folder / "report.html").read_text() + probe)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        browser,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "drawn 4 of 4" in page and "<title>Certified robustness of =&lt;img" in page
    assert f"<td>0.02</td><td>{result.summary[1]['certified']}</td>" in page
