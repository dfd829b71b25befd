"""A network's tangents as linear forms, with the fixed share of each neuron's slope substituted away.

A neuron turns its tangent z into shift z + v. The variables are the direction of the input, and the v of each open
neuron. They are numbered by source.
"""

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.layers import Layers

Blocks = dict[int, Interval]  # the coefficients of each source's variables


def tangent_forms(layers: Layers, inputs: int, shifts: list[Array], is_open: list[Array]) -> list[Blocks]:
    """Return the tangents z of each layer's open neurons as linear forms, and last those of the outputs."""
    masks = [np.ones(inputs, bool), *is_open, np.ones(layers[-1].size, bool)]
    shifts = [np.zeros(inputs), *shifts, np.zeros(layers[-1].size)]
    passed: list[Blocks] = [{}]  # per source, shift z where the shift is not zero
    forms = []
    for layer, shift, mask in zip(layers, shifts[1:], masks[1:]):
        needed = mask | (shift != 0)
        blocks = Blocks()
        for source, whole in layer.weights.items():
            weight = _rows(whole.folded(), needed)
            through = _columns(weight, shifts[source] != 0) if passed[source] else weight
            parts = {earlier: through @ block for earlier, block in passed[source].items()}
            if masks[source].any():
                parts[source] = _columns(weight, masks[source])
            for origin, part in parts.items():
                blocks[origin] = blocks[origin] + part if origin in blocks else part
        forms.append({source: _rows(block, mask[needed]) for source, block in blocks.items()})
        scaling = Interval(sparse.diags_array(shift[needed], format="csr")[shift[needed] != 0])
        passed.append({source: scaling @ block for source, block in blocks.items()} if shift.any() else {})
    return forms


def _rows(block: Interval, mask: Array) -> Interval:
    return Interval(block.mid, block.rad) if mask.all() else block[np.flatnonzero(mask)]


def _columns(block: Interval, mask: Array) -> Interval:
    return block if mask.all() else block[:, np.flatnonzero(mask)]
