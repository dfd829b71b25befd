"""Several networks as one, with their inputs and their outputs each numbered as one vector."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.final import Final, Output, outputs_of
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.readers.models.folding import fastest_form, product
from nnverify.readers.models.symbolic import Tensor, concatenated


def side_by_side(named: Mapping[str, Network]) -> Network:
    networks = list(named.values())
    ends = np.cumsum([network.input_size for network in networks]).tolist()
    spans = list(map(slice, [0, *ends[:-1]], ends))
    picks = sparse.eye_array(ends[-1], format="csr")
    hidden, lasts, outputs = list[Affine](), list[Tensor](), list[Output]()
    for network, span in zip(networks, spans):
        *inner, last = (_moved(layer, Interval(picks[span]), len(hidden)) for layer in network.layers)
        start = sum(part.size for part in lasts)
        real = network.final.outputs if network.final else outputs_of("", np.arange(last.size))
        outputs += [output.shifted(start) for output in real]
        hidden += inner
        lasts.append(Tensor((last.size,), last))

    def scores(points: Array) -> Array:
        return np.hstack([network.replay(points[:, span]) for network, span in zip(networks, spans)])

    def real_outputs(points: Array) -> Array:
        return np.hstack([network.real_outputs(points[:, span]) for network, span in zip(networks, spans)])

    notices = [f"{name}: {notice}" for name, network in named.items() for notice in network.notices]
    models = ", ".join(f"{name} is {network.name}" for name, network in named.items())
    return Network(
        (*hidden, concatenated(lasts).affine),
        input_shape=(ends[-1],),
        name=networks[0].name,
        notices=(*notices, f"{models}; their inputs and outputs are each numbered as one vector, in this order"),
        sha256=networks[0].sha256,
        original=scores,
        input_type=min((network.input_type for network in networks), key=lambda kind: np.dtype(kind).itemsize),
        final=Final(tuple(outputs), real_outputs) if any(network.final for network in networks) else None,
    )


def _moved(layer: Affine, inputs: Interval, earlier_layers: int) -> Affine:
    moved = layer.renumbered({source: source + earlier_layers if source else 0 for source in layer.reads})
    if 0 not in layer.weights:
        return moved
    return replace(moved, weights=moved.weights | {0: fastest_form(product(layer.weights[0], inputs))})
