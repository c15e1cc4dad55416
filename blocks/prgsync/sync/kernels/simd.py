"""A numba type that holds 16 complex numbers in vector registers, with its arithmetic.

The loops over PRGs are too short for LLVM to vectorise by itself, so kernels state the vectors
explicitly. LLVM maps them onto whatever registers the processor has. In memory a vector is 32
consecutive float32: 16 real parts, then 16 imaginary parts. A real vector has imaginary parts of 0.

numba does not notice a change to this file in its cache of the kernels that use it: delete
`__pycache__` after editing.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # Callers do not pass the typing context.

_HALF = ir.VectorType(ir.FloatType(), LANES)
_BOTH = ir.ArrayType(_HALF, 2)
_ZERO = ir.Constant(_HALF, [0.0] * LANES)
_FLAGS = ("contract", "nsz", "nnan", "ninf")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("complex64x16")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BOTH)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The real and imaginary halves of a vector, or of a scalar copied to all lanes."""
    if kind == _VECTOR:
        return cgutils.unpack_tuple(builder, value, 2)
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, kind, value)
        return [
            _parts(context, builder, kind.underlying_float, part)[0] for part in (number.real, number.imag)
        ]
    first = builder.insert_element(
        _ZERO, context.cast(builder, value, kind, types.float32), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, _ZERO, ir.VectorType(ir.IntType(32), LANES)([0] * LANES)), _ZERO


def _define(name: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Give `name` a meaning on vectors and scalars; `emit` maps halves to halves."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        return cgutils.pack_array(builder, emit(builder, *parts))

    def result(*kinds: Any) -> Any:
        fitting = all(kind == _VECTOR or isinstance(kind, types.Number) for kind in kinds)
        return _VECTOR if fitting and (_VECTOR in kinds or name is splat) else None

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(name)(lambda _: typers[arity - 1])
    if name in _OPERATORS:
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(name, *kinds)(lower)
    else:
        lower_builtin(name, *[types.Any] * arity)(lower)


def splat(value: complex) -> Any:
    """`value` in every lane."""


def conj(x: Any) -> Any:
    """The complex conjugate."""


def real(x: Any) -> Any:
    """The real part."""


def abs2(x: Any) -> Any:
    """The squared magnitude."""


def sqrt(x: Any) -> Any:
    """The square root of a real vector."""


def where_positive(test: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where the real vector `test` is above 0, and `no` in the others."""


def _add(b: Any, x: Any, y: Any) -> Any:
    return [b.fadd(p, q, flags=_FLAGS) for p, q in zip(x, y, strict=True)]


def _subtract(b: Any, x: Any, y: Any) -> Any:
    return [b.fsub(p, q, flags=_FLAGS) for p, q in zip(x, y, strict=True)]


def _multiply(b: Any, x: Any, y: Any) -> Any:
    rr, ri, ir_, ii = (b.fmul(p, q, flags=_FLAGS) for p in x for q in y)
    return b.fsub(rr, ii, flags=_FLAGS), b.fadd(ri, ir_, flags=_FLAGS)


def _divide_by_real(b: Any, x: Any, y: Any) -> Any:
    return [b.fdiv(p, y[0], flags=_FLAGS) for p in x]


def _conj(b: Any, x: Any) -> Any:
    return x[0], b.fsub(_ZERO, x[1], flags=_FLAGS)


def _sqrt(b: Any, x: Any) -> Any:
    function = cgutils.get_or_insert_function(b.module, ir.FunctionType(_HALF, [_HALF]), "llvm.sqrt.v16f32")
    return b.call(function, [x[0]]), _ZERO


def _where_positive(b: Any, test: Any, yes: Any, no: Any) -> Any:
    mask = b.fcmp_ordered(">", test[0], _ZERO)
    return [b.select(mask, p, q) for p, q in zip(yes, no, strict=True)]


_OPERATORS = {
    operator.add: _add,
    operator.iadd: _add,
    operator.sub: _subtract,
    operator.mul: _multiply,
    operator.truediv: _divide_by_real,
}
for _operator, _emit in _OPERATORS.items():
    _define(_operator, 2, _emit)
_define(splat, 1, lambda b, x: x)
_define(conj, 1, _conj)
_define(real, 1, lambda b, x: (x[0], _ZERO))
_define(abs2, 1, lambda b, x: (_multiply(b, x, _conj(b, x))[0], _ZERO))
_define(sqrt, 1, _sqrt)
_define(where_positive, 3, _where_positive)


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    _, rows, columns, _ = cgutils.unpack_tuple(builder, array.shape, 4)
    block, row, column = (context.cast(builder, values[n], signature.args[n], types.intp) for n in (1, 2, 3))
    index = builder.add(builder.mul(builder.add(builder.mul(block, rows), row), columns), column)
    base = builder.bitcast(array.data, _BOTH.as_pointer())
    return [builder.gep(base, [index, ir.IntType(32)(half)]) for half in (0, 1)]


_BATCH = types.Array(types.float32, 4, "C")


@_intrinsic
def load(_: Any, batch: Any, block: Any, row: Any, column: Any) -> Any:
    """The vector `batch[block, row, column]` of a contiguous float32 array (., ., ., 32)."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = [
            builder.load(pointer, align=4) for pointer in _pointers(context, builder, signature, values)
        ]
        return cgutils.pack_array(builder, halves)

    return (_VECTOR(batch, block, row, column), lower) if batch == _BATCH else None


def _storing(past_cache: bool) -> Callable[..., Any]:
    def store(_: Any, batch: Any, block: Any, row: Any, column: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            for half, pointer in enumerate(_pointers(context, builder, signature, values)):
                written = builder.store(
                    builder.extract_value(values[4], half), pointer, 64 if past_cache else 4
                )
                if past_cache:
                    written.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

        return (types.void(batch, block, row, column, value), lower) if batch == _BATCH else None

    return _intrinsic(store)


# Both write the vector `batch[block, row, column]`. The second needs a batch that starts on a cache line.
store, store_past_cache = _storing(False), _storing(True)


@_intrinsic
def any_positive(_: Any, x: Any) -> Any:
    """Whether the real vector `x` is above 0 in any lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.fcmp_ordered(">", builder.extract_value(values[0], 0), _ZERO)
        return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(x), lower


@_intrinsic
def lane_sum(_: Any, x: Any) -> Any:
    """The sum of the real parts of all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = builder.extract_value(values[0], 0)
        return reduce(
            builder.fadd, (builder.extract_element(half, ir.IntType(32)(lane)) for lane in range(LANES))
        )

    return types.float32(x), lower
