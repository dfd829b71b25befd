import csv
import html
import json
import os
import re
import shlex
import shutil
import subprocess
from datetime import datetime

import numpy as np
import pytest

import nnverify
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import write_property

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
        link.startswith("data:") or link == "report.cert"
        for link in re.findall(r'(?:src|href)="([^"]*)', (folder / "report.html").read_text())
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


def section(folder, name):
    """The text of an element, with its cells apart."""
    (inside,) = re.findall(
        rf'(?s)<(?:pre|table) id="{name}">(.*?)</(?:pre|table)>', (folder / "report.html").read_text()
    )
    return " ".join(html.unescape(re.sub("<.*?>", " ", inside)).split())


@pytest.fixture
def loans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weights, rows = random_weights([3, 8, 8, 2], 0), np.random.default_rng(0).normal(size=(12, 3)).round(2)
    weights[-1][1][0] -= np.median(-np.diff(network_of(weights)(rows)))  # so that both classes occur
    cells = np.column_stack([rows, network_of(weights)(rows).argmax(axis=1)])
    np.savetxt("my loans.csv", cells, "%g", ",", header="age,debt,children,approved", comments="")
    save_onnx(tmp_path / "m.onnx", weights)
    write_property(tmp_path, [-1] * 3, [1] * 3, 2, "(assert (>= Y_0 -99))").rename("p.vnnlib")


@pytest.mark.parametrize(
    "line",
    [
        "certify m.onnx --data 'my loans.csv' --label-column approved --eps 0.1 --jobs 1",
        "lipschitz m.onnx --output 0",
        "lipschitz m.onnx --output 0 --data 'my loans.csv' --drop-column approved --rows :1 --radius 0.01 --jobs 1",
        "bounds m.onnx --lower -1 --upper 1",
        "jacobian m.onnx --lower 0 --upper 0.1",
        "verify m.onnx p.vnnlib",
    ],
)
def test_a_page_says_how_to_repeat_it_and_to_check_it(line, cli, loans, tmp_path):
    cli(*shlex.split(line), "--out", "page")
    assert section(tmp_path / "page", "repeat") == f"nnverify {line} --out page"
    assert cli(*shlex.split(section(tmp_path / "page", "check"))[1:]).stdout.startswith("Proved")
    made = datetime.fromisoformat(json.loads((tmp_path / "page/summary.json").read_text())["made"])
    assert f"made on {made:%Y-%m-%d at %H:%M} UTC" in (tmp_path / "page/report.html").read_text()


def test_a_table_is_reported_by_its_features(loans, tmp_path):
    model, options = nnverify.load("m.onnx"), {"label_column": "approved", "eps_scale": [2, 1, 0], "jobs": 1}
    result = nnverify.certify(model, "my loans.csv", eps=3, out="page", **options)
    page, (row, witness) = tmp_path / "page", next(iter(result.counterexamples.items()))
    assert (
        "radius 3, with 1 of the 3 features held fixed (children), with the radius"
        in (page / "report.html").read_text()
    )
    assert section(page, "region").endswith("age 6 debt 3 children fixed")
    before = np.loadtxt("my loans.csv", delimiter=",", skiprows=1)[row]
    assert f"age {before[0]:g} {witness[0]:.6g}" in section(page, "counterexamples")
    assert f"prediction {before[3]:g} {1 - before[3]:g}" in section(page, "counterexamples")
    assert section(page, "repeat").startswith("nnverify.certify(model, 'my loans.csv', eps=3, ")
    assert eval(section(page, "check"), {"nnverify": nnverify, "model": model}).accepted
    nnverify.certify(model, "my loans.csv", eps=3, out="open", method="linear", **options)
    with (tmp_path / "open/inputs.csv").open() as stream:
        nearest = max(
            (entry for entry in csv.DictReader(stream) if entry["margin_bound"]),
            key=lambda entry: float(entry["margin_bound"]) if entry["verdict"] == "undecided" else -np.inf,
        )
    assert section(tmp_path / "open", "undecided").split("proof by ")[1].startswith(f"{nearest['index']} 3 ")
