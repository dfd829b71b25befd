"""Read the .nnet text format, as the function from raw inputs to raw outputs."""

import hashlib
import itertools
from pathlib import Path

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.readers.files import decoded
from nnverify.readers.models import symbolic
from nnverify.readers.models.agreement import Reference, compared

_NO_LIMIT = 1e30  # the format has no other way to leave an end open


class _Lines:
    """A reader of the file's lines, which skips comments and blank lines."""

    def __init__(self, text: str) -> None:
        numbered = enumerate(map(str.strip, text.split("\n")), 1)
        self.lines = iter([(number, line) for number, line in numbered if line and not line.startswith("//")])

    def text(self, what: str) -> tuple[int, str]:
        """Return the next line, with its number."""
        if (found := next(self.lines, None)) is None:
            raise InputError(f"the file ends before {what}")
        return found

    def numbers(self, what: str, *counts: int) -> Array:
        """Return the numbers of the next line. If `counts` are given, their number must be one of those."""
        number, line = self.text(what)
        try:
            values = np.array(line.replace(",", " ").split(), dtype=float)
        except ValueError:
            raise InputError(f"line {number}: {what} must be numbers") from None
        if np.isnan(values).any():
            raise InputError(f"line {number}: NaN in {what}")
        if counts and len(values) not in counts:
            raise InputError(f"line {number}: expected {counts[0]} values for {what}, found {len(values)}")
        return values

    def sizes(self, what: str, *counts: int) -> list[int]:
        values = self.numbers(what, *counts)
        if not np.all((values >= 1) & (values <= symbolic.MAX_NEURONS) & (values == np.round(values))):
            raise InputError(f"{what} must be whole numbers from 1 to {symbolic.MAX_NEURONS:,}")
        return [int(value) for value in values]


def read_nnet(content: bytes, path: Path) -> Network:
    lines = _Lines(decoded(content, "its content"))
    sizes = lines.sizes("the layer sizes", lines.sizes("the header", 4)[0] + 1)
    lines.text("the unused line")  # some writers put words there
    inputs = sizes[0]
    low = lines.numbers("the input minima", inputs)
    high = lines.numbers("the input maxima", inputs)
    means, ranges = (lines.numbers(what, inputs + 1, inputs + sizes[-1]) for what in ("the means", "the ranges"))
    steps = []
    for k, (before, after) in enumerate(itertools.pairwise(sizes)):
        weight = np.array([lines.numbers(f"a weight row of layer {k}", before) for _ in range(after)])
        steps.append((weight, np.concatenate([lines.numbers(f"a bias of layer {k}", 1) for _ in range(after)])))
    if (extra := next(lines.lines, None)) is not None:
        raise InputError(f"line {extra[0]}: the file goes on after the last layer")
    if np.any(low > high):
        raise InputError(f"the range of input {np.argmax(low > high)} is empty")

    def original(points: Array) -> Array:
        values = (np.clip(points, low, high) - means[:inputs]) / ranges[:inputs]
        for weight, bias in steps[:-1]:
            values = np.maximum(values @ weight.T + bias, 0)
        return (values @ steps[-1][0].T + steps[-1][1]) * ranges[inputs:] + means[inputs:]

    builder = symbolic.Builder([inputs])
    value = builder.input
    for ends, sign in ((low, -1.0), (high, 1.0)):
        limited = np.flatnonzero(np.abs(ends) < _NO_LIMIT)
        if len(limited):
            excess = builder.relu(symbolic.multiply(symbolic.subtract(value.take(limited), ends[limited]), sign))
            value = symbolic.subtract(value, symbolic.matmul(sign * np.eye(inputs)[:, limited], excess))
    value = symbolic.divide(symbolic.subtract(value, means[:inputs]), ranges[:inputs])
    for k, (weight, bias) in enumerate(steps):
        value = symbolic.add(symbolic.matmul(weight, builder.relu(value) if k else value), bias)
    value = symbolic.add(symbolic.multiply(value, ranges[inputs:]), means[inputs:])
    notice = "inputs are clipped to the file's ranges and normalised, and outputs scaled back: units are raw"
    digest = hashlib.sha256(content).hexdigest()
    network = Network(builder.finish(value), (inputs,), path.name, (notice,), digest, original)
    return compared(network, Reference("a direct evaluation", network.replay, np.dtype(float).itemsize))
