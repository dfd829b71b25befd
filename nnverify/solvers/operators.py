"""Weights as solvers and searches apply them: quickly, to a batch of rows, with no account of rounding."""

from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Matrix
from nnverify.network.weights.convolution import Convolution
from nnverify.readers.models.agreement import quiet_session_options

_LONG_ROW = 20_000  # entries of an input and its output together


class Operator(Protocol):
    """A linear map and its transpose. Both take an array of shape (row, entry), and return a new one."""

    def forward(self, rows: Array) -> Array: ...

    def backward(self, rows: Array) -> Array: ...


def operator_of(weight: Interval, real: Any) -> Operator:
    return weight.with_parts(partial(_quick_part, real))


def _quick_part(real: Any, part: Any) -> Operator:
    if part.is_kernel and real == np.float64:
        return part
    if part.is_kernel and _RuntimeConvolution.takes(part):
        return _RuntimeConvolution(part)
    return (
        _SparseMatrix(part.mid.astype(real)) if part.is_sparse else DenseMatrix(part.numbers(real).reshape(part.shape))
    )


class DenseMatrix:
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def forward(self, rows: Array) -> Array:
        return rows @ self.matrix.T

    def backward(self, rows: Array) -> Array:
        return rows @ self.matrix


class _SparseMatrix:
    """A sparse operator that keeps its transpose, which SciPy would build anew for each product."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.transposed = sparse.csr_array(matrix.T)

    def forward(self, rows: Array) -> Array:
        return self._times(self.matrix, rows)

    def backward(self, rows: Array) -> Array:
        return self._times(self.transposed, rows)

    @staticmethod
    def _times(matrix: Matrix, rows: Array) -> Array:
        # A pooling has so few entries that transposing long rows would cost more than the product.
        if rows.ndim == 2 and len(rows) and sum(matrix.shape) > max(_LONG_ROW, matrix.nnz):
            return np.stack([matrix @ row for row in rows])
        return np.ascontiguousarray((matrix @ rows.T).T)


class _RuntimeConvolution:
    """A convolution run by onnxruntime, whose single-precision kernels are about twice as fast as patches in NumPy."""

    def __init__(self, weight: Convolution) -> None:
        self.geometry = weight.geometry
        filters, depth, _ = weight.kernel.shape
        self.kernel = weight.kernel.mid.reshape(filters, depth, *self.geometry.window.kernel).astype(np.float32)

    @staticmethod
    def takes(weight: Convolution) -> bool:
        window = weight.geometry.window
        return min(*window.before, *window.after) >= 0 and len(window.kernel) <= 3

    def forward(self, rows: Array) -> Array:
        return self._run(self._forward, rows.reshape(len(rows), self.geometry.channels, *self.geometry.space))

    def backward(self, rows: Array) -> Array:
        return self._run(self._backward, rows.reshape(len(rows), len(self.kernel), *self.geometry.counts))

    @staticmethod
    def _run(session: Any, images: Array) -> Array:
        (result,) = session.run(None, {"x": np.ascontiguousarray(images, np.float32)})
        return result.reshape(len(images), np.prod(result.shape[1:]))

    @cached_property
    def _forward(self) -> Any:
        return self._session("Conv")

    @cached_property
    def _backward(self) -> Any:
        window = self.geometry.window
        padded = np.sum([self.geometry.space, window.before, window.after], axis=0)
        unread = (padded - window.spans) % window.strides
        return self._session("ConvTranspose", output_padding=unread.tolist())

    def _session(self, kind: str, **attributes: Any) -> Any:
        import onnxruntime
        from onnx import TensorProto, helper, numpy_helper

        window = self.geometry.window
        node = helper.make_node(
            kind,
            ["x", "kernel"],
            ["y"],
            strides=list(window.strides),
            dilations=list(window.dilations),
            pads=[*window.before, *window.after],
            group=self.geometry.groups,
            **attributes,
        )
        x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * self.kernel.ndim) for name in "xy")
        graph = helper.make_graph([node], kind, [x], [y], [numpy_helper.from_array(self.kernel, "kernel")])
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        options = quiet_session_options()
        options.enable_cpu_mem_arena = False  # an arena would keep the memory of its largest batch
        return onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])


def pull(operators: dict[int, Operator], rows: Array, found: dict[int, Array]) -> None:
    """Add `rows @ weight` to the entry of each source."""
    for source, operator in operators.items():
        pulled = operator.backward(rows)
        found[source] = found[source] + pulled if source in found else pulled
