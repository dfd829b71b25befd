"""Make the witness of a VNN-LIB property a real row, where the model has one-hot or integer features."""

import itertools
from dataclasses import replace

import numpy as np

from nnverify.certificates.claims.properties import PropertyProof
from nnverify.network.graph import Network
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.questions.verify.result import VerifyResult
from nnverify.readers.properties.binding import bound_network
from nnverify.readers.properties.vnnlib import Property
from nnverify.spec.cases import Question
from nnverify.spec.witnesses import is_witness

_MOST_TRIED = 256  # combinations of categories
_NO_REAL_ROW = (
    "the input that was found to satisfy the property is no real row, since it lies between the values of {}; list "
    "those in the property, or write it with nnverify.Run, which does"
)


def with_real_witness(
    result: VerifyResult, stated: Property, first: Network, others: dict[str, Network]
) -> VerifyResult:
    """Move the witness to a real row that is one too. If none is found, the verdict becomes "unknown"."""
    discrete, found = Discrete.of(first), result.witness
    if found is None or not discrete or any(other.features != first.features for other in others.values()):
        return result
    rows = found.reshape(-1, first.input_size)  # one for each network, or for each input of a batch
    if np.array_equal(nearest := discrete.nearest(rows), rows):
        return result
    network = bound_network(stated, first, others)
    question, combinations = (
        Question(stated, network, links_inputs=True),
        discrete.combinations(np.ones(first.input_size)),
    )
    moved = (np.where(np.isnan(row), nearest, row) for row in itertools.islice(combinations, _MOST_TRIED))
    for witness in map(np.ravel, itertools.chain([nearest], moved)):
        if result.certificate is not None and is_witness(question, witness):
            outputs = network.real_outputs(witness[None])[0]
            return replace(
                result,
                witness=witness,
                outputs=outputs,
                certificate=replace(result.certificate, proof=PropertyProof(witness=witness)),
                assignment=stated.declared.assignment(witness, outputs),
            )
    notice = _NO_REAL_ROW.format(", ".join(discrete.groups | discrete.integers))
    return VerifyResult("unknown", notices=(*result.notices, notice))
