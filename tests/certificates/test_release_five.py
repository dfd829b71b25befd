"""Files of format 5 about models that are now read, or asked about, in another way."""

import shutil

import numpy as np
import pandas as pd
import torch
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import nnverify
from tests.certificates.stored import STORED

FOLDER = STORED / "read-anew"


class Recurrent(torch.nn.Module):
    def __init__(self, weight=0.25):
        super().__init__()
        self.cell = torch.nn.RNN(1, 2, batch_first=True)
        for parameter in self.parameters():
            torch.nn.init.constant_(parameter, weight)

    def forward(self, x):
        return self.cell(x)[0][:, -1]


def table():
    """A pipeline with a one-hot feature, and rows in its encoded columns with their labels."""
    frame = pd.DataFrame({"size": [0.0, 1, 2, 3], "kind": ["a", "b", "a", "b"]})
    columns = ColumnTransformer([("size", "passthrough", ["size"]), ("kind", OneHotEncoder(), ["kind"])])
    model = make_pipeline(columns, LogisticRegression()).fit(frame, [0, 1, 2, 0])
    model[-1].coef_, model[-1].intercept_ = np.array([[1.0, 2, 0], [-1, 0, 2], [0, 0, 0]]), np.array([0.0, 0, -9])
    return model, np.array([[5, 1, 0], [-0.5, 1, 0], [0.875, 0, 1]]), [0, 0, 1]


def test_a_certificate_about_a_long_sequence_still_names_its_module():
    same, other = (nnverify.load(Recurrent(weight).eval(), input_shape=(140, 1)) for weight in (0.25, 0.5))
    assert nnverify.check(FOLDER / "recurrent.cert", same).accepted
    assert "it is for the model" in nnverify.check(FOLDER / "recurrent.cert", other).reason


def test_a_run_with_one_hot_features_resumes_and_keeps_only_real_counterexamples(tmp_path):
    folder = shutil.copytree(FOLDER / "run", tmp_path / "run")
    model, rows, labels = table()
    assert (folder / "results.jsonl").read_text().count("falsified") == 2  # one of them by half a category
    result = nnverify.certify(model, rows, labels, eps=0.375, out=folder)
    assert result.ratio(0.375) == 2 / 3
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", model).accepted
