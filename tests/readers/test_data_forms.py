"""Each way to keep a data set gives the verdicts of the plain arrays."""

import csv
import struct
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn

import nnverify
from nnverify import InputError
from nnverify.readers.data.datasets import read_dataset
from tests.oracles import network_of, random_weights, save_onnx

EPS = 0.03
NAMES = ["ant", "bee", "cat"]
TABLE_WEIGHTS = random_weights([4, 8, 3], 5, scale=2)
FEATURES = np.random.default_rng(1).uniform(-1, 1, (24, 4)).round(3)
LABELS = network_of(TABLE_WEIGHTS)(FEATURES).argmax(1)
LABELS[:3] = [0, 1, 2]
FRAME = pd.DataFrame(FEATURES, columns=list("abcd")).assign(label=LABELS)


def verdicts(model, *data, eps=0.2, **options):
    return nnverify.certify(model, *data, eps=eps, jobs=1, **options).verdicts()


@pytest.fixture(scope="module")
def clean():
    found = verdicts(network_of(TABLE_WEIGHTS), FEATURES, LABELS)
    assert len(set(found)) > 1
    return found


def as_npy(folder):
    np.save(folder / "x.npy", FEATURES), np.save(folder / "y.npy", LABELS[:, None])
    return (folder / "x.npy", folder / "y.npy"), {}


def as_npz(folder):
    np.savez(folder / "d.npz", measurements=FEATURES, kinds=LABELS)
    return (folder / "d.npz",), {}


def as_hdf5(folder):
    with h5py.File(folder / "d.h5", "w") as file:
        file["test/measurements"], file["test/kinds"] = FEATURES, LABELS
    return (folder / "d.h5",), {}


def as_parquet(folder):
    FRAME.to_parquet(folder / "d.parquet")
    return (folder / "d.parquet",), {}


def as_named_columns(folder):
    frame = FRAME.drop(columns="label").assign(note="a, b", species=np.array(NAMES)[LABELS], id=range(24))
    frame.to_csv(folder / "d.csv", index=False)
    return (folder / "d.csv",), {"label_column": "species", "drop_columns": ["note", -1], "classes": NAMES}


def as_spreadsheet(folder):
    FRAME.to_csv(folder / "d.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n")
    return (folder / "d.csv",), {}


def as_unicode_text(folder):
    FRAME.to_csv(folder / "d.txt", sep="\t", index=False, encoding="utf-16", lineterminator="\r\n")
    return (folder / "d.txt",), {}


def as_quoted(folder):
    FRAME[["label", *"abcd"]].to_csv(folder / "d.csv", index=False, quoting=csv.QUOTE_ALL)
    return (folder / "d.csv",), {"label_column": 0}


def as_frame(folder):
    return (FRAME,), {}


def as_frame_and_series(folder):
    return (FRAME[list("abcd")], pd.Series(np.array(NAMES)[LABELS])), {"classes": NAMES}


def as_dataset(folder):
    return (torch.utils.data.TensorDataset(torch.tensor(FEATURES), torch.tensor(LABELS)),), {}


@pytest.mark.parametrize("form", [value for name, value in list(globals().items()) if name.startswith("as_")])
def test_each_form_of_a_table_gives_the_verdicts_of_the_arrays(form, clean, tmp_path):
    data, options = form(tmp_path)
    assert verdicts(network_of(TABLE_WEIGHTS), *data, **options) == clean
    part = verdicts(network_of(TABLE_WEIGHTS), *data, rows=slice(5, 9), **options)
    assert part == clean[5:9]


def test_labels_of_minus_one_and_one_are_the_two_classes():
    network = network_of(random_weights([4, 8, 1], 2))
    labels = (FEATURES[:, 0] > 0).astype(int)
    assert verdicts(network, FEATURES, 2 * labels - 1) == verdicts(network, FEATURES, labels)


def test_arrays_that_can_be_read_in_two_ways_are_refused(tmp_path):
    np.savez(tmp_path / "d.npz", first=FEATURES, second=FEATURES + 1, kinds=LABELS)
    with pytest.raises(InputError, match=r"d\.npz.*first.*second"):
        verdicts(network_of(TABLE_WEIGHTS), tmp_path / "d.npz")


@pytest.mark.parametrize("name, advice", [("d.pkl", "pickle"), ("d.xlsx", "CSV"), ("d.pt", "pickle")])
def test_a_format_that_is_not_read_is_named(name, advice, tmp_path):
    torch.save(FEATURES.tolist(), tmp_path / name)
    with pytest.raises(InputError, match=advice):
        verdicts(network_of(TABLE_WEIGHTS), tmp_path / name)


def test_names_stay_text_in_the_report_and_the_table(cli, tmp_path):
    names = ["<script>x</script>", "=1+1", "$\\bad$"]
    frame = FRAME.drop(columns="label").assign(**{"<i>kind": np.array(names)[LABELS]})
    frame.to_csv(tmp_path / "d.csv", index=False)
    save_onnx(tmp_path / "m.onnx", TABLE_WEIGHTS)
    options = ["--label-column", "<i>kind", "--classes", ",".join(names), "--out", tmp_path / "run", "--jobs", 1]
    cli("certify", tmp_path / "m.onnx", "--data", tmp_path / "d.csv", "--eps", 0.2, *options)
    page = (tmp_path / "run" / "report.html").read_text()
    assert "&lt;script&gt;x" in page and "<script>" not in page and "<i>kind" not in page
    cells = [cell for row in csv.reader((tmp_path / "run" / "inputs.csv").read_text().splitlines()) for cell in row]
    assert any("=1+1" in cell for cell in cells) and not any(cell.startswith("=") for cell in cells)
    assert "24" in cli("info", tmp_path / "d.csv", "--label-column", "<i>kind").stdout


def colour_model(side=6):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 2, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(2 * (side // 3) ** 2, 3))


@pytest.fixture
def pictures(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (9, 6, 6, 3), dtype=np.uint8)
    labels = np.arange(9) // 3
    for k, image in enumerate(pixels):
        (tmp_path / NAMES[labels[k]]).mkdir(exist_ok=True)
        Image.fromarray(image).save(tmp_path / NAMES[labels[k]] / f"{k}.png")
    return pixels, labels


def test_a_folder_of_images_meets_a_channels_first_model(pictures, tmp_path):
    pixels, labels = pictures
    model = nnverify.load(colour_model(), (3, 6, 6))
    (tmp_path / "ant" / "Thumbs.db").write_bytes(b"x"), (tmp_path / ".DS_Store").write_bytes(b"x")
    Image.fromarray(pixels[0]).convert("RGBA").save(tmp_path / "ant" / "0.png")
    expected = verdicts(model, pixels.transpose(0, 3, 1, 2), labels, eps=EPS)
    result = nnverify.certify(model, tmp_path, eps=EPS, jobs=1)
    assert result.verdicts() == expected == verdicts(model, pixels, labels, eps=EPS)
    assert any("channel" in notice for notice in result.notices) and not any("--" in text for text in result.notices)
    assert verdicts(model, tmp_path / "cat" / "7.png", [2], eps=EPS) == expected[7:8]


def test_cifar_batches_are_read(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 3, 32, 32), dtype=np.uint8)
    labels = np.array([0, 1, 2, 1], np.uint8)
    (tmp_path / "test_batch.bin").write_bytes(np.column_stack([labels, pixels.reshape(4, -1)]).tobytes())
    model = nnverify.load(colour_model(32), (3, 32, 32))
    assert verdicts(model, tmp_path / "test_batch.bin", eps=1e-3) == verdicts(model, pixels, labels, eps=1e-3)


def write_bomb(path):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 9000, 9000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(9001))) + chunk(b"IEND", b""))


SPOILERS = {
    "size": lambda path: Image.new("RGB", (7, 6)).save(path),
    "transparent": lambda path: Image.new("RGBA", (6, 6), (1, 2, 3, 100)).save(path),
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:90]),
    "no image": lambda path: path.write_text("text"),
    "huge": write_bomb,
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_bad_image_is_named(spoiler, pictures, tmp_path):
    SPOILERS[spoiler](tmp_path / "bee" / "4.png")
    with pytest.raises(InputError, match=r"4\.png"):
        verdicts(nnverify.load(colour_model(), (3, 6, 6)), tmp_path)


def test_images_are_never_resized(pictures, tmp_path):
    with pytest.raises(InputError, match=r"0.png.*6 x 6.*never resized"):
        verdicts(nnverify.load(colour_model(9), (3, 9, 9)), tmp_path)


@pytest.mark.parametrize("cell", ["7", "-0", "1e-3", "99999999999999999999"])
def test_a_number_without_a_point_keeps_its_value(cell, tmp_path):
    (tmp_path / "d.csv").write_text(f"label,a,b\n0,1,{cell}\n1,2,3\n")
    assert repr(float(read_dataset(tmp_path / "d.csv").values[0, 1])) == repr(float(cell))
