"""Resize to the nearest entries. Rounding in single precision picks them, so onnxruntime is asked which they are."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from nnverify.readers.models import symbolic
from nnverify.readers.models.agreement import quiet_session_options
from nnverify.readers.models.symbolic import Unsupported, Value

_OPSET, _OPSET_WITHOUT_GRIDS, _IR_VERSION = 19, 10, 9


def nearest(x: Value, amounts: Mapping[int, Any], are_sizes: bool, grid: str | None, rounding: str) -> Value:
    """Resize x to its nearest entries.

    `amounts` are the new sizes or the scales, by axis. Without a `grid`, it is the older operator.
    """
    import onnxruntime

    if grid == "tf_crop_and_resize":
        raise Unsupported(f"resizes on the grid {grid!r}, which is not supported")
    given = np.array(x.shape, np.int64) if are_sizes else np.ones(x.ndim, np.float32)
    given[list(amounts)] = list(amounts.values())
    symbolic.require_entries(x.shape)  # so that single precision holds every index
    symbolic.require_entries(given.tolist() if are_sizes else [math.ceil(size) for size in given * x.shape])
    settings: Any = {}
    inputs, version = ["x", "given"], _OPSET_WITHOUT_GRIDS
    if grid is not None:
        settings = {"coordinate_transformation_mode": grid, "nearest_mode": rounding}
        inputs, version = ["x", "", "", "given"] if are_sizes else ["x", "", "given"], _OPSET
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, None)] for name in "xy"]
    node = helper.make_node("Resize", inputs, ["y"], mode="nearest", **settings)
    graph = helper.make_graph([node], "nearest", ends[0], ends[1], [numpy_helper.from_array(given, "given")])
    opset = helper.make_opsetid("", version)
    model = helper.make_model(graph, opset_imports=[opset], ir_version=_IR_VERSION)
    options = quiet_session_options()
    try:
        session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        (picks,) = session.run(None, {"x": np.arange(x.size, dtype=np.float32).reshape(x.shape)})
    except Exception as error:  # onnxruntime has no base class for its errors
        raise Unsupported(f"is refused by onnxruntime: {error}") from None
    return symbolic.rearrange(lambda part: part.ravel()[picks.astype(np.int64)], x)
