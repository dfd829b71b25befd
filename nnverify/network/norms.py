"""The l-inf, l2 and l1 norms, and those in which a Lipschitz constant is measured."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nnverify.arithmetic.rounding import inflate
from nnverify.arrays import Array, unit_rows
from nnverify.errors import InputError

Norm = Literal["inf", "2", "1"]
DUAL: dict[Norm, Norm] = {"inf": "1", "2": "2", "1": "inf"}


def checked_norm(norm: object) -> Norm:
    """Return the name of a user's norm, which may be a text or a number."""
    for name in DUAL:
        if isinstance(norm, str | int | float | np.number) and norm in (name, float(name)):
            return name
    raise InputError(f'the norm must be "inf", 2 or 1, not {norm!r}')


def lengths(rows: Array, norm: Norm) -> Array:
    """Return the norms along the last axis, in floating point."""
    return np.linalg.norm(rows, float(norm), axis=-1)


def lengths_up(rows: Array, norm: Norm) -> Array:
    """Return upper bounds on the norms along the last axis."""
    if norm == "2":  # the inner allowance covers squares that underflow
        return inflate(np.sqrt(inflate((rows * rows).sum(axis=-1), rows.shape[-1])))
    return inflate(lengths(rows, norm), rows.shape[-1])


def aligned(rows: Array, norm: Norm) -> Array:
    """Return for each row the vector of norm 1 whose inner product with it is largest."""
    if norm == "1":
        return np.sign(rows) * (np.arange(rows.shape[-1]) == np.abs(rows).argmax(axis=-1, keepdims=True))
    return unit_rows(rows) if norm == "2" else np.sign(rows)


@dataclass(frozen=True)
class Norms:
    """How a Lipschitz constant measures changes.

    A change d of the input has the size |d / scales| in the `input` norm. The outputs are measured together in the
    `output` norm, or each by itself if that is None.
    """

    input: Norm
    output: Norm | None = None
    scales: Array | None = None

    @property
    def is_standard(self) -> bool:
        """Whether the relaxations take these norms as they are."""
        return self.input != "1" and self.output in (None, "2") and self.scales is None

    def scaled(self, values: Array) -> Array:
        return values if self.scales is None else values * self.scales.astype(values.dtype)

    def slopes(self, gradients: Array) -> Array:
        """Return the largest rate of change that each gradient gives, in floating point."""
        return lengths(self.scaled(gradients), DUAL[self.input])

    def steepest(self, gradients: Array) -> Array:
        """Return for each gradient the change of the input, of size 1, that attains its slope."""
        return self.scaled(aligned(self.scaled(gradients), self.input))
