"""Explicit SIMD for numba: a value of eight float32, with arithmetic.

The kernels' loops are a few vectors long, so a loop that the compiler vectorises would spend most
of its time in the scalar remainder. A float32 stands for itself in every lane. Arrays are
C-contiguous, indices into them are flat, and nothing checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global

LANES = 8
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_intrinsic: Any = extending.intrinsic  # its callers leave out the first argument


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="DoseLanes")


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def _vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT, LANES)(None))


def _fit(*kinds: Any) -> bool:
    return all(kind in (_lanes, types.float32) for kind in kinds)


def _arithmetic(function: Any, instruction: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return _lanes(*args) if _lanes in args and _fit(*args) else None

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_vector(builder, value) for value in args)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for pair in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        extending.lower_builtin(function, *pair)(code)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)


def _choice(comparison: str) -> Any:
    def choose(typing: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_vector(builder, value) for value in args)
            return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

        return (_lanes(a, b), code) if _fit(a, b) else None

    return _intrinsic(choose)


larger, smaller = _choice(">"), _choice("<")


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""
    return _lanes(types.float32), lambda context, builder, signature, args: _vector(builder, *args)


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The float32 values from `index` on."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _lanes(array, types.intp), code


@_intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write the lanes from `index` on."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        builder.store(_vector(builder, args[2]), address, align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, values), code) if _fit(values) else None


@_intrinsic
def root(typing: Any, values: Any) -> Any:
    """The square roots."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, *args)

    return _lanes(_lanes), code


@_intrinsic
def positive(typing: Any, values: Any) -> Any:
    """Zero for the negative values. Comparing them as integers leaves the multipliers free."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(_INT, LANES)
        pair = builder.bitcast(args[0], words), words(None)
        return builder.bitcast(_call(builder, f"llvm.smax.v{LANES}i32", words, *pair), _VECTOR)

    return _lanes(_lanes), code


def _reduction(name: str, *start: Any) -> Any:
    def reduce(typing: Any, values: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            function = f"llvm.vector.reduce.{name}.v{LANES}f32"
            return _call(builder, function, ir.FloatType(), *start, *args, fastmath=["fast"])

        return types.float32(_lanes), code

    return _intrinsic(reduce)


total, largest = _reduction("fadd", ir.FloatType()(-0.0)), _reduction("fmax")


@_intrinsic
def below(typing: Any, a: Any, b: Any) -> Any:
    """One bit for each lane, from the lowest on: whether a < b."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        less = builder.fcmp_ordered("<", *(_vector(builder, value) for value in args))
        return builder.zext(builder.bitcast(less, ir.IntType(LANES)), ir.IntType(64))

    return (types.int64(a, b), code) if _fit(a, b) else None


def _bit_count(name: str, *flags: Any) -> Any:
    def count(typing: Any, bits: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _call(builder, f"llvm.{name}.i64", ir.IntType(64), *args, *flags)

        return types.int64(types.int64), code

    return _intrinsic(count)


lowest_bit, bit_count = _bit_count("cttz", ir.IntType(1)(1)), _bit_count("ctpop")
