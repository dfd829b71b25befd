"""A derivative has no bound where the model may be undefined."""

from dataclasses import replace

import numpy as np
import pytest

import nnverify
from nnverify import Box
from nnverify.certificates.saving import save_certificate
from tests.models import Apply


@pytest.mark.parametrize("function", [lambda a, b: a.sqrt() + b, lambda a, b: 0 * a.log() + b])
def test_no_sign_beside_a_pole(tmp_path, function):
    network = nnverify.load(Apply(function), (2,))
    found = nnverify.jacobian(network, Box([-1, -1], [1, 1]), jobs=1)
    assert np.isinf([found.lower, found.upper]).all()
    stored = nnverify.monotone(network, {"a": (0.5, 1), "b": (-1, 1)}, "b").certificate
    wider = replace(stored.claim, regions=found.certificate.claim.regions)
    save_certificate(replace(stored, claim=wider), tmp_path / "c")
    assert "only wider ranges" in nnverify.check(tmp_path / "c", network).reason
