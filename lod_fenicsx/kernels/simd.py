"""Pointers and SIMD vectors for Numba.

Fronts have some dozen rows. At that size a BLAS call costs more than its arithmetic, and LLVM
does not keep a block of results in registers unless it is written as vectors.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_HAS_AVX512 = bool(binding.get_host_cpu_features().get("avx512f"))
#: Doubles in a register. Rows of dense blocks are padded to a multiple of it.
LANES = 8 if _HAS_AVX512 else 4
#: Columns of the widest block of four rows that fits in the registers.
WIDE = 32 if _HAS_AVX512 else 8
#: Columns of the next narrower block.
MEDIUM = 2 * LANES

_DOUBLE, _SINGLE, _INT32 = ir.DoubleType(), ir.FloatType(), ir.IntType(32)


class Vector(types.Type):
    """Numba's name for some doubles in registers."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Vector{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.width))


def _broadcast(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, width), None))


def _vector_at(builder: Any, address: Any, offset: Any, width: int, scalar: Any = _DOUBLE) -> Any:
    vector = ir.VectorType(scalar, width)
    return builder.bitcast(builder.gep(address, [offset]), vector.as_pointer())


def _lane_numbers(start: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(_INT32, count), list(range(start, start + count)))


def _factor_type(factor: Any) -> Any:
    return factor if isinstance(factor, Vector) else types.float64


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _operation(signature: Callable[..., Any]) -> Callable[..., Any]:
    """Make an intrinsic of a function that emits LLVM code. Kernels omit its `builder` argument.

    Args:
        signature: Gives Numba's signature from the types of the operands.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            return emit(builder, *operands)

        return intrinsic(wraps(emit)(lambda _, *kinds: (signature(*kinds), generate)))

    return decorate


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The address of an entry of a contiguous array, or an offset from another address.

    It does not keep the array alive: use it on arguments only.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = arguments[0]
        if isinstance(array, types.Array):
            base = context.make_array(array)(context, builder, base).data
        return builder.gep(base, [arguments[1]])

    if isinstance(array, types.Array) and array.layout != "C":
        return None
    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any) -> Any:
    """A vector of `width` zeros. The width must be a constant."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(ir.VectorType(_DOUBLE, width.literal_value), None)

    return Vector(width.literal_value)(width), generate


@intrinsic
def load(_: Any, address: Any, offset: Any, like: Any) -> Any:
    """The vector at `address + offset`, as wide as `like`. Single precision is widened."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = arguments[0], arguments[1], like.width
        if address.dtype == types.float32:
            singles = builder.load(_vector_at(builder, *place, _SINGLE), align=4)
            return builder.fpext(singles, ir.VectorType(_DOUBLE, like.width))
        return builder.load(_vector_at(builder, *place), align=8)

    return like(address, types.intp, like), generate


@_operation(lambda address, _, vector: types.void(address, types.intp, vector))
def store(builder: Any, address: Any, offset: Any, vector: Any) -> None:
    """Write a vector to `address + offset`."""
    builder.store(vector, _vector_at(builder, address, offset, vector.type.count), align=8)


@_operation(lambda total, factor, vector: total(total, _factor_type(factor), vector))
def minus_product(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    """`total - factor * vector`, where `factor` is a number or a vector."""
    width = total.type.count
    # LLVM would negate a number before it broadcasts it, which takes two more instructions.
    operands = [_broadcast(builder, factor, width), builder.fneg(vector), total]
    return _call(builder, f"llvm.fmuladd.v{width}f64", total.type, operands)


@_operation(lambda factor, vector: vector(_factor_type(factor), vector))
def scaled(builder: Any, factor: Any, vector: Any) -> Any:
    """`factor * vector`, where `factor` is a number or a vector."""
    return builder.fmul(_broadcast(builder, factor, vector.type.count), vector)


@_operation(lambda test, vector: vector(test, vector))
def where_positive(builder: Any, test: Any, vector: Any) -> Any:
    """`vector` in the lanes where `test` is positive, and 0 in the others."""
    none = ir.Constant(vector.type, None)
    return builder.select(builder.fcmp_ordered(">", test, none), vector, none)


@_operation(lambda before, vector: vector(before, vector))
def shifted(builder: Any, before: Any, vector: Any) -> Any:
    """`vector` moved up by one lane, with the last lane of `before` in its first."""
    width = vector.type.count
    return builder.shuffle_vector(before, vector, _lane_numbers(width - 1, width))


@_operation(lambda vector: vector(vector))
def reciprocal(builder: Any, vector: Any) -> Any:
    """`1 / vector`."""
    return builder.fdiv(_broadcast(builder, _DOUBLE(1.0), vector.type.count), vector)


@_operation(lambda vector: types.float64(vector))
def sum_of(builder: Any, vector: Any) -> Any:
    """The sum of a vector's entries. Its width must be a power of two."""
    while width := vector.type.count // 2:
        halves = _lane_numbers(0, width), _lane_numbers(width, width)
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
    return builder.extract_element(vector, _INT32(0))


@_operation(lambda target, source, _: types.void(target, source, types.intp))
def add_lanes(builder: Any, target: Any, source: Any, count: Any) -> None:
    """Add the first `min(count, LANES)` numbers at `source` to the numbers at `target`.

    The target needs room for `LANES` numbers, because a masked store is slow on AMD's processors.
    """
    vector = ir.VectorType(_DOUBLE, LANES)
    limit = _broadcast(builder, builder.trunc(count, _INT32), LANES)
    mask = builder.icmp_signed("<", _lane_numbers(0, LANES), limit)
    target, source = (builder.bitcast(address, vector.as_pointer()) for address in (target, source))
    operands = [source, _INT32(8), mask, ir.Constant(vector, None)]
    terms = _call(builder, f"llvm.masked.load.v{LANES}f64.p0", vector, operands)
    builder.store(builder.fadd(builder.load(target, align=8), terms), target, align=8)


@_operation(lambda address, _: types.void(address, types.intp))
def prefetch(builder: Any, address: Any, offset: Any) -> None:
    """Start loading the cache line at `address + offset`."""
    line = builder.bitcast(builder.gep(address, [offset]), cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [line, _INT32(0), _INT32(3), _INT32(1)])
