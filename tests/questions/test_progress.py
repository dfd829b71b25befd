"""Progress carries its counts as numbers."""

import numpy as np
import pytest

import nnverify
from nnverify.progress import Counted
from tests.oracles import network_of, random_weights

NETWORK, POINTS = network_of(random_weights([2, 4, 2], 0)), np.eye(3, 2)
SPEC = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0", "Y_1")) + (
    "(assert (and (<= 0 X_0) (<= X_0 1) (<= 0 X_1) (<= X_1 1)))(assert (or (>= Y_0 50) (>= Y_0 60) (>= Y_1 70)))"
)


@pytest.mark.parametrize(
    "ask",
    [
        lambda **options: nnverify.certify(NETWORK, POINTS, "predicted", eps=0.1, **options),
        lambda **options: nnverify.local_lipschitz(NETWORK, POINTS, radius=0.1, method="product", **options),
        lambda **options: nnverify.bounds(NETWORK, nnverify.Box.around(POINTS, 0.1), tolerance=9, **options),
        lambda **options: nnverify.verify(NETWORK, SPEC, **options),
    ],
)
def test_the_counts_of_a_progress_text_come_as_numbers(ask):
    texts = []
    ask(progress=texts.append, jobs=1)
    with_counts = [text for text in texts if isinstance(text, Counted)]
    assert with_counts and with_counts == [text for text in texts if "/" in text]
    assert all(text.startswith(f"{text.done}/3 ") and text.total == 3 for text in with_counts)
