"""Low-rank rows as a batch that a module can run on.

In a Burer-Monteiro factorisation each variable is a vector of `rank` numbers. Rows have the shape (rank, problem,
...), and the module sees them as one batch with a row of zeros at its end. That row picks up the biases, so that they
can be subtracted from the others. The closed forms of the neurons bring their own backward pass, which is far cheaper
than autograd's.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch.nn import functional

from nnverify.errors import InputError

TINY = 1e-24  # added to a sum of squares. Its products with ordinary numbers are still normal in single precision.


def inner(first: Any, second: Any) -> Any:
    """Return the inner products along the first axis, without a temporary of the full size."""
    total = first[0] * second[0] if len(first) else first.sum(0)
    for k in range(1, len(first)):
        total.addcmul_(first[k], second[k])
    return total


def wide(tensor: Any) -> Any:
    """Return the tensor in at least single precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def as_batch(rows: Any) -> Any:
    return functional.pad(rows.flatten(0, 1), (0, 0) * (rows.ndim - 2) + (0, 1))


def unbatched(batch: Any, rank: int, problems: int) -> tuple[Any, Any]:
    """Return views of the rows in a batch, and of its row of zeros. The module may have merged axes with the first."""
    if not batch.ndim or len(batch) % (rank * problems + 1):
        raise InputError("the module must keep the batch on its first axis")
    by_row = batch.unflatten(0, (rank * problems + 1, -1))
    return by_row[:-1].unflatten(0, (rank, problems)), by_row[-1]


class RowGate(ABC):
    """One layer of neurons in a relaxation, with z for the rows that go in and h for those that come out.

    The first `biased` rows keep their biases. A call gives a differentiable batch for the module to go on with.
    """

    biased = 0

    def __init__(self, rank: int, problems: int) -> None:
        self.rank, self.problems = rank, problems

    def __call__(self, batch: Any, *parameters: Any) -> Any:
        return _Through.apply(self, batch, *parameters)

    @abstractmethod
    def forward(self, z: Any, h: Any, *parameters: Any) -> tuple[Any, ...]:
        """Write into `h`, and return the tensors that `backward` needs."""

    @abstractmethod
    def backward(self, g: Any, y: Any, z: Any, *saved: Any) -> tuple[Any, ...]:
        """Given the gradient g at h, write that at z into `y`. Return the gradients of the parameters."""


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gate: RowGate, batch: Any, *parameters: Any) -> Any:
        result = torch.empty_like(batch)
        (rows, biases), (h, zeros) = (unbatched(whole, gate.rank, gate.problems) for whole in (wide(batch), result))
        z = rows - biases
        z[: gate.biased] = rows[: gate.biased]
        zeros.zero_()
        context.gate = gate
        context.save_for_backward(z, *gate.forward(z, h, *parameters))
        return result

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        gate, result = context.gate, torch.empty_like(gradient)
        (g, _), (y, on_biases) = (unbatched(whole, gate.rank, gate.problems) for whole in (wide(gradient), result))
        on_parameters = gate.backward(g, y, *context.saved_tensors)
        on_biases.copy_(-y[gate.biased :].sum((0, 1)))
        return None, result, *on_parameters
