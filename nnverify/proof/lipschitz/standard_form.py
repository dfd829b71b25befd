"""Rewrite a Lipschitz problem in any norms as one that LipSDP takes: l2 or l-inf on the input, l2 on the outputs.

Only the tangents are rewritten. The slopes that the neurons can have stay those of the original network.

- Scales of the inputs multiply the columns of the first weights.
- The l1 norm of the outputs y is the largest s . y over the signs s. So one more layer follows, with slopes in [-1, 1].
- The l1 ball is the hull of the unit vectors, so the constant is that of the Jacobian's longest column. The columns
  are the gradients of the transposed network, which has one target for each input.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.network.layers import Affine, Layers
from nnverify.network.norms import DUAL, Norms
from nnverify.proof.lipschitz.problem import LipschitzProblem, TargetEvidence
from nnverify.proof.lipschitz.sectors import Sectors

_READ_ONLY_SLOPES = ("absolute", "scaled", "gates", "lanczos", "jacobian")  # kinds that ignore the activations


def standard_form(problem: LipschitzProblem) -> LipschitzProblem:
    """Return a problem whose largest constant is that of this problem's one target."""
    layers, sectors, norms = problem.scaled_layers, problem.sectors, problem.norms
    inputs, outputs = problem.inputs, layers[-1].size
    if norms.input == "1":
        layers, sectors = _transposed(layers, inputs), Sectors(sectors.low[::-1], sectors.high[::-1])
        inputs, norms = outputs, Norms(DUAL[norms.output or "2"])
    elif norms.output == "1":
        total = Affine({len(layers): Interval(np.ones((1, outputs)))}, Interval(np.zeros(1)))
        signs = np.ones(outputs)
        layers, sectors = [*layers, total], Sectors([*sectors.low, -signs], [*sectors.high, signs])
        norms = Norms(norms.input)
    norms = replace(norms, scales=None)
    return LipschitzProblem(layers, inputs, norms, arithmetic=problem.arithmetic, given_sectors=sectors)


def _transposed(layers: Layers, inputs: int) -> list[Affine]:
    """Return the layers of the backward pass. Each source becomes a layer, which reads the layers that read it."""
    last, transposed = len(layers) - 1, []
    for source in reversed(range(len(layers))):
        readers = (k for k in reversed(range(len(layers))) if source in layers[k].weights)
        weights = {last - k: layers[k].weights[source].rearranged(_flipped) for k in readers}
        transposed.append(Affine(weights, Interval(np.zeros(layers[source - 1].size if source else inputs))))
    return transposed


def _flipped(matrix: np.ndarray) -> np.ndarray:
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else np.ascontiguousarray(matrix.T)


@dataclass(frozen=True)
class StandardFormEvidence:
    """Evidence for all targets of the standard form."""

    KIND: ClassVar = "standard form"
    pieces: tuple[TargetEvidence, ...]

    def bounds(self, problem: LipschitzProblem) -> float:
        if problem.targets > 1 or any(piece.evidence.KIND not in _READ_ONLY_SLOPES for piece in self.pieces):
            raise ValueError("this kind of evidence is for one target, and holds only bounds that rest on slopes")
        form = standard_form(problem)
        return float(form.proved_in_pieces(self.pieces, lambda after: None).max())
