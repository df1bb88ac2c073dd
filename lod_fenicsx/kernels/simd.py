"""Pointers and SIMD vectors for Numba.

Fronts have some dozen rows. At that size a BLAS call costs more than its arithmetic, and LLVM
does not keep a block of results in registers unless it is written as vectors.
"""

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


def _vector_at(builder: Any, arguments: Any, width: int, scalar: Any = _DOUBLE) -> Any:
    address, offset = arguments[:2]
    return builder.bitcast(
        builder.gep(address, [offset]), ir.VectorType(scalar, width).as_pointer()
    )


def _factor_type(factor: Any) -> Any:
    return factor if isinstance(factor, Vector) else types.float64


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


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
        if address.dtype == types.float32:
            singles = builder.load(_vector_at(builder, arguments, like.width, _SINGLE), align=4)
            return builder.fpext(singles, ir.VectorType(_DOUBLE, like.width))
        return builder.load(_vector_at(builder, arguments, like.width), align=8)

    return like(address, types.intp, like), generate


@intrinsic
def store(_: Any, address: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to `address + offset`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _vector_at(builder, arguments, vector.width), align=8)

    return types.void(address, types.intp, vector), generate


@intrinsic
def minus_product(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """`total - factor * vector`, where `factor` is a number or a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = builder.fneg(_broadcast(builder, arguments[1], total.width))
        operands = [factors, arguments[2], arguments[0]]
        return _call(builder, f"llvm.fmuladd.v{total.width}f64", factors.type, operands)

    return total(total, _factor_type(factor), vector), generate


@intrinsic
def scaled(_: Any, factor: Any, vector: Any) -> Any:
    """`factor * vector`, where `factor` is a number or a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_broadcast(builder, arguments[0], vector.width), arguments[1])

    return vector(_factor_type(factor), vector), generate


@intrinsic
def where_positive(_: Any, test: Any, vector: Any) -> Any:
    """`vector` in the lanes where `test` is positive, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        none = ir.Constant(arguments[1].type, None)
        return builder.select(builder.fcmp_ordered(">", arguments[0], none), arguments[1], none)

    return vector(test, vector), generate


@intrinsic
def shifted(_: Any, before: Any, vector: Any) -> Any:
    """`vector` moved up by one lane, with the last lane of `before` in its first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = list(range(vector.width - 1, 2 * vector.width - 1))
        return builder.shuffle_vector(
            *arguments, ir.Constant(ir.VectorType(_INT32, vector.width), lanes)
        )

    return vector(before, vector), generate


@intrinsic
def reciprocal(_: Any, vector: Any) -> Any:
    """`1 / vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(_broadcast(builder, _DOUBLE(1.0), vector.width), arguments[0])

    return vector(vector), generate


@intrinsic
def sum_of(_: Any, vector: Any) -> Any:
    """The sum of a vector's entries. Its width must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], vector.width
        while (width := width // 2) > 0:
            kind = ir.VectorType(_INT32, width)
            halves = (ir.Constant(kind, list(range(k, k + width))) for k in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, h) for h in halves))
        return builder.extract_element(value, _INT32(0))

    return types.float64(vector), generate


@intrinsic
def add_lanes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Add the first `min(count, LANES)` numbers at `source` to those at `target`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_DOUBLE, LANES)
        lanes = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
        limit = _broadcast(builder, builder.trunc(arguments[2], _INT32), LANES)
        mask = builder.icmp_signed("<", lanes, limit)
        addresses = [builder.bitcast(address, vector.as_pointer()) for address in arguments[:2]]
        suffix, none = f"v{LANES}f64.p0", ir.Constant(vector, None)
        terms = [
            _call(builder, f"llvm.masked.load.{suffix}", vector, [address, _INT32(8), mask, none])
            for address in addresses
        ]
        operands = [builder.fadd(*terms), addresses[0], _INT32(8), mask]
        _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), operands)

    return types.void(target, source, types.intp), generate


@intrinsic
def prefetch(_: Any, address: Any, offset: Any) -> Any:
    """Start loading the cache line at `address + offset`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [line, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(address, types.intp), generate
