"""Teach Numba the types and functions of `lanes.py`, as LLVM vectors.

No fast-math flag is set. A product and a sum may be fused, which the proofs' rounding bounds allow.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from nnverify.kernels import lanes
from nnverify.kernels.lanes import LANES

_INT32 = ir.IntType(32)
_MOST_TILE_ROWS = 8
# For each set of vector instructions, how many bytes of running sums fit into its registers beside the operands.
_BYTES_OF_SUMS = {"+avx512f": 16 * 64, "+avx2": 12 * 32, "+neon": 24 * 16, "": 12 * 16}


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


class StripType(types.Type):
    def __init__(self) -> None:
        super().__init__("Strip")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


@register_model(RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: RowsType) -> None:
        super().__init__(manager, kind, [("first", types.CPointer(LanesType(kind.dtype))), ("slots", types.intp)])


@register_model(StripType)
class _StripModel(models.StructModel):
    def __init__(self, manager: Any, kind: StripType) -> None:
        super().__init__(manager, kind, [("start", types.intp), ("count", types.intp)])


def _defines(function: Any, result_type: Callable[..., Any], *patterns: tuple[Any, ...]) -> Callable[[Any], Any]:
    """Register the decorated code generator for calls of `function` whose types match one of the patterns."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            given = tuple(map(types.unliteral, given))
            fits = any(len(given) == len(pattern) and all(map(isinstance, given, pattern)) for pattern in patterns)
            return signature(result_type(*given), *given) if fits else None

    def register(generate: Any) -> Any:
        infer_global(function)(Template)
        for pattern in patterns:
            lower_builtin(function, *pattern)(generate)
        return generate

    return register


def _copied_into_lanes(builder: Any, number: Any) -> Any:
    undefined = ir.VectorType(number.type, LANES)(ir.Undefined)
    first = builder.insert_element(undefined, number, _INT32(0))
    return builder.shuffle_vector(first, undefined, ir.VectorType(_INT32, LANES)(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    is_lanes = isinstance(kind, LanesType)
    return value if is_lanes else _copied_into_lanes(builder, context.cast(builder, value, kind, dtype))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _lanewise(function: Any, count: int, generate: Callable[..., Any]) -> None:
    """Define a function of so many arguments, of which at least one is lanes and the others may be numbers."""

    def result_type(*given: Any) -> Any:
        return next(kind for kind in given if isinstance(kind, LanesType))

    choices = [[LanesType if bits >> k & 1 else types.Number for k in range(count)] for bits in range(1, 2**count)]

    @_defines(function, result_type, *map(tuple, choices))
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        dtype = call.return_type.dtype
        return generate(builder, *(_as_lanes(context, builder, *pair, dtype) for pair in zip(values, call.args)))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=["contract"])


def _if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _lanewise(getattr(operator, _name), 2, _arithmetic(_instruction))
    _lanewise(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_lanewise(operator.neg, 1, lambda builder, value: builder.fneg(value))
_lanewise(lanes.root, 1, lambda builder, value: _call(builder, f"llvm.sqrt.{_suffix(value.type)}", value.type, value))
_lanewise(lanes.larger, 2, lambda builder, first, second: _if_less(builder, second, first, first, second))
_lanewise(lanes.smaller, 2, lambda builder, first, second: _if_less(builder, first, second, first, second))
_lanewise(lanes.if_less, 4, _if_less)


def _lanes_like(kind: Any, *others: Any) -> LanesType:
    return LanesType(kind.dtype)


@_defines(lanes.lane_sum, lambda kind: kind.dtype, (LanesType,))
def _lane_sum(context: Any, builder: Any, call: Any, values: Any) -> Any:
    (sums,) = values
    while (half := sums.type.count // 2) > 0:
        picks = (ir.VectorType(_INT32, half)(list(range(start, start + half))) for start in (0, half))
        sums = builder.fadd(*[builder.shuffle_vector(sums, sums, pick) for pick in picks])
    return builder.extract_element(sums, _INT32(0))


@_defines(lanes.first_lane, lambda kind: kind.dtype, (LanesType,))
def _first_lane(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.extract_element(values[0], _INT32(0))


@_defines(lanes.plus_in_first_lane, _lanes_like, (LanesType, types.Number))
def _plus_in_first_lane(context: Any, builder: Any, call: Any, values: Any) -> Any:
    number = context.cast(builder, values[1], call.args[1], call.return_type.dtype)
    return builder.fadd(values[0], builder.insert_element(values[0].type(None), number, _INT32(0)))


@_defines(lanes.without_first_lane, _lanes_like, (LanesType,))
def _without_first_lane(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.insert_element(values[0], values[0].type.element(0), _INT32(0))


@_defines(lanes.zero_lanes, _lanes_like, (types.Array,), (RowsType,))
def _zero_lanes(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return context.get_value_type(call.return_type)(None)


# Rows


def _rows(context: Any, builder: Any, kind: RowsType, first: Any, slots: Any) -> Any:
    rows = cgutils.create_struct_proxy(kind)(context, builder)
    rows.first, rows.slots = first, slots
    return rows._getvalue()


@_defines(lanes.rows_of, lambda table, first: RowsType(table.dtype), (types.Array, types.Integer))
def _rows_of(context: Any, builder: Any, call: Any, values: Any) -> Any:
    table = context.make_array(call.args[0])(context, builder, values[0])
    first = builder.bitcast(table.data, context.get_value_type(_lanes_like(call.args[0])).as_pointer())
    slots = builder.extract_value(table.shape, 1)
    return _rows(context, builder, call.return_type, builder.gep(first, [values[1]]), slots)


@_defines(lanes.registers, lambda like: like, (RowsType,))
def _registers(context: Any, builder: Any, call: Any, values: Any) -> Any:
    tile = ir.ArrayType(context.get_value_type(_lanes_like(call.args[0])), _MOST_TILE_ROWS)
    first = cgutils.gep_inbounds(builder, cgutils.alloca_once(builder, tile), 0, 0)
    return _rows(context, builder, call.return_type, first, cgutils.intp_t(0))


@_defines(lanes.tile_height, lambda like: types.intp, (RowsType,))
def _tile_height(context: Any, builder: Any, call: Any, values: Any) -> Any:
    features = ["", *context.codegen().magic_tuple()[2].split(",")]
    room = next(size for feature, size in _BYTES_OF_SUMS.items() if feature in features)
    return cgutils.intp_t(min(_MOST_TILE_ROWS, room // (LANES * call.args[0].dtype.bitwidth // 8)))


def _row_address(context: Any, builder: Any, call: Any, values: Any) -> Any:
    rows, kind = cgutils.create_struct_proxy(call.args[0])(context, builder, values[0]), call.args[1]
    if isinstance(kind, types.Integer):
        return builder.gep(rows.first, [context.cast(builder, values[1], kind, types.intp)])
    pair = zip(cgutils.unpack_tuple(builder, values[1]), kind)
    block, slot = (context.cast(builder, value, part, types.intp) for value, part in pair)
    return builder.gep(rows.first, [builder.add(builder.mul(block, rows.slots), slot)])


_ROW_INDICES = [(RowsType, types.Integer), (RowsType, types.BaseTuple)]


@_defines(operator.getitem, _lanes_like, *_ROW_INDICES)
def _get_row(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.load(_row_address(context, builder, call, values), align=4)


@_defines(operator.setitem, lambda *given: types.none, *[(*index, LanesType) for index in _ROW_INDICES])
def _set_row(context: Any, builder: Any, call: Any, values: Any) -> Any:
    builder.store(values[2], _row_address(context, builder, call, values), align=4)
    return context.get_dummy_value()


def _pointer_at(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.inttoptr(values[0], context.get_value_type(call.return_type))


_defines(lanes.numbers_at, lambda address, like: types.CPointer(like.dtype), (types.Integer, RowsType))(_pointer_at)
_defines(lanes.indices_at, lambda address: types.CPointer(types.int32), (types.Integer,))(_pointer_at)


# Strips


@_defines(lanes.strip, lambda start, end: StripType(), (types.Integer, types.Integer))
def _strip(context: Any, builder: Any, call: Any, values: Any) -> Any:
    index = cgutils.create_struct_proxy(call.return_type)(context, builder)
    start, end = (context.cast(builder, value, kind, types.intp) for value, kind in zip(values, call.args))
    index.start, index.count = start, builder.sub(end, start)
    return index._getvalue()


def _strip_address(context: Any, builder: Any, call: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return the address of a strip, the mask of its lanes that exist, and whether all do."""
    data = context.make_array(call.args[0])(context, builder, values[0]).data
    index = cgutils.create_struct_proxy(call.args[1])(context, builder, values[1])
    vector = context.get_value_type(_lanes_like(call.args[0]))
    counts = _copied_into_lanes(builder, builder.trunc(index.count, _INT32))
    mask = builder.icmp_signed("<", counts.type(list(range(LANES))), counts)
    is_whole = builder.icmp_signed(">=", index.count, index.count.type(LANES))
    return builder.bitcast(builder.gep(data, [index.start]), vector.as_pointer()), mask, is_whole


@_defines(operator.getitem, _lanes_like, (types.Array, StripType))
def _get_strip(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address, mask, _ = _strip_address(context, builder, call, values)
    vector = context.get_value_type(call.return_type)
    return _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, address, _INT32(4), mask, vector(None))


@_defines(operator.setitem, lambda *given: types.none, (types.Array, StripType, LanesType))
def _set_strip(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address, mask, is_whole = _strip_address(context, builder, call, values)
    with builder.if_else(is_whole, likely=True) as (whole, part):  # some processors are slow at masked stores
        with whole:
            builder.store(values[2], address, align=4)
        with part:
            name = f"llvm.masked.store.{_suffix(values[2].type)}.p0"
            _call(builder, name, ir.VoidType(), values[2], address, _INT32(4), mask)
    return context.get_dummy_value()
