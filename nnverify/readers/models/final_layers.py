"""A final operator, written as more layers, so that its outputs can be combined and subtracted.

log(exp a + exp b) is a + softplus(b - a), so a tree of pairs gives a group's normaliser. A LogSoftmax is a score less
that, which is never positive, and there exp is ELU + 1.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify.network.final import GROUPED, Output
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.catalogue import ACTIVATIONS
from nnverify.readers.models import symbolic
from nnverify.readers.models.symbolic import Tensor


def with_final_inside(network: Network) -> Network:
    """Return the network with its final operator as layers, so that its last layer gives the real outputs."""
    if network.final is None:
        return network
    change = partial(_continued, network.final.outputs)
    for name in ("Sigmoid", "Tanh"):
        if network.final.is_on_each(name, network.output_size):
            change = partial(_with_last_activation, name)
    notices = tuple(notice for notice in network.notices if notice != network.final.notice)
    return network._rewritten(change, notices=notices, original=network.real_outputs, final=None)


def _with_last_activation(name: str, layers: Layers) -> tuple[Affine, ...]:
    *hidden, scores = layers
    copies = symbolic.source_tensor(len(layers), (scores.size,)).affine
    return (*hidden, replace(scores, activation=ACTIVATIONS[name]()), copies)


def _continued(outputs: Sequence[Output], layers: Layers) -> tuple[Affine, ...]:
    tail, alike = _Tail(layers), defaultdict(list)
    for place, output in enumerate(outputs):
        alike[output.operator, output.group].append(place)
    parts = [tail.of([outputs[place] for place in places]) for places in alike.values()]
    last = symbolic.concatenated(parts).take(np.argsort(np.concatenate(list(alike.values()))))
    return (*tail.hidden, last.affine)


class _Tail:
    def __init__(self, layers: Layers) -> None:
        *self.hidden, last = layers
        self.scores = Tensor((last.size,), last)

    def of(self, outputs: list[Output]) -> Tensor:
        """Add the layers for outputs that share one operator and one group, and return those outputs."""
        operator, group = outputs[0].operator, np.array(outputs[0].group)
        places = np.array([output.score for output in outputs])
        signed = symbolic.multiply(self.scores.take(places), np.array([float(output.sign) for output in outputs]))
        if operator not in GROUPED:
            return self._through(operator, signed) if operator else signed
        if operator == "Softmax" and len(group) == 2:
            return self._through("Sigmoid", symbolic.subtract(signed, self.scores.take(group.sum() - places)))
        logarithms = symbolic.subtract(
            signed, self._normaliser(self.scores.take(symbolic.masked_last(self.scores, group)))
        )
        return symbolic.add(self._through("Elu", logarithms), 1.0) if operator == "Softmax" else logarithms

    def _normaliser(self, values: Tensor) -> Tensor:
        """Return the log-sum-exp of the values, by pairing the first half with the second.

        `Algebra.log_sum_exp` pairs neighbours. Stored evidence is laid out for each order, so neither can change.
        """
        while half := values.size // 2:
            first, second, rest = (values.take(places) for places in np.split(np.arange(values.size), [half, 2 * half]))
            sums = symbolic.add(first, self._through("Softplus", symbolic.subtract(second, first)))
            values = symbolic.concatenated([sums, rest]) if rest.size else sums
        return values

    def _through(self, curve: str, value: Tensor) -> Tensor:
        self.hidden.append(replace(value.affine, activation=ACTIVATIONS[curve]()))
        return symbolic.source_tensor(len(self.hidden), (value.size,))
