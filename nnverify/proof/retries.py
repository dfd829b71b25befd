"""Other ways to run a proof, for evidence that was found where floats were rounded differently.

Each is as sound as the first, so `check` may try them in turn. Two things can move a bound by more than the room
that a claim leaves:

- CROWN's lower slope, 0 or 1, for a range that is symmetric about zero. Up to format 5, rounding picked it.
- Cancellation. The entries of an ellipsoid or a Gram matrix may be 10^9 times the bound that comes out of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.arithmetic.definite import congruence_bound
from nnverify.arithmetic.floats import Arithmetic
from nnverify.proof.conic.duality import conic_bound
from nnverify.proof.crown import NeuronBounds

_MOST_TIE_BREAKS = 32  # neurons whose other lower slope is tried, each by two more backward passes


class AsRounded(Arithmetic):
    """The steps of another arithmetic, with whole backward passes and the CROWN slopes that rounding picks."""

    tilts = has_horizon = compiles = False

    def __init__(self, inner: Arithmetic) -> None:
        self.inner, self.is_exact, self.factorises = inner, inner.is_exact, inner.factorises

    def run(self, step: Callable[..., Any], *given: Any, **more: Any) -> Any:
        return self.inner.run(step, *given, **more)


class BestOfSlopes(AsRounded):
    """An arithmetic that takes the best of several CROWN slopes, and smaller rounding allowances where terms cancel.

    Those allowances are far larger than real errors are, so the part that is saved outweighs them.
    """

    def run(self, step: Callable[..., Any], *given: Any, **more: Any) -> Any:
        if step in (congruence_bound, conic_bound):
            return self.inner.run(step, *given, is_lean=True)
        if step is NeuronBounds.backward:
            bounds, *rest = given
            return np.fmin.reduce([self.inner.run(step, widened, *rest) for widened in _tie_breaks(bounds)])
        return self.inner.run(step, *given, **more)


def _tie_breaks(bounds: NeuronBounds) -> Iterator[NeuronBounds]:
    """Yield the ranges as they are, then with all symmetric ones widened to either side, then with one at a time."""
    yield bounds
    layers = range(len(bounds.lower))
    margins = [bounds.even_margins(k, bounds.lower[k], bounds.upper[k], bounds.noise[k]) for k in layers]
    symmetric = [(k, neuron) for k in layers for neuron in np.flatnonzero(np.atleast_2d(margins[k]).any(axis=0))]
    alone = (
        [margins[j] * ((j == k) & (np.arange(bounds.layers[j].size) == neuron)) for j in layers]
        for k, neuron in symmetric[:_MOST_TIE_BREAKS]
    )
    for widths in [margins, *alone] if symmetric else []:
        yield replace(bounds, lower=list(map(np.subtract, bounds.lower, widths)))
        yield replace(bounds, upper=list(map(np.add, bounds.upper, widths)))
