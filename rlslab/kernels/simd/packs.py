"""The vocabulary of the kernels: pointers, and packs of numbers that are processed at once.

A pack is four reals in one vector register, or one complex number, so one source serves both
kinds of data. Every vector in a state is padded with zeros to whole packs, so loops have no
remainder, and sums are taken in one fixed order on every machine.

    at(p, i)              the pointer i elements further on
    address(array)        a pointer to an array's first element
    lanes(p)              how many of p's elements make a pack
    load(p, i), store(p, i, pack), zero(p)
    load_between(p, i, low, high)    a pack with zeros outside low <= index < high
    fma(a, b, c)          a·b + c; like + − * and /, it spreads a number over a pack
    conj(a), abs2(a), real(a), root(a), total(pack)
    store_totals(p, a, b, c, d)    the totals of four packs, one after another
    sums_before(pack)     for real values: in each lane, the sum of the lanes before it
    if_above(a, b, then, otherwise)    for real values, element by element; NaN is not above
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4

Pointer = Any
Pack = Any
Number = Any
"""A float, or a complex number in a complex kernel."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_LANE = ir.IntType(32)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rlslab_pack")


_PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack_type: Any) -> None:
        super().__init__(manager, pack_type, _VECTOR)


def _pack_of(pointer: Any) -> Any:
    return _PACK if pointer.dtype == types.float64 else pointer.dtype


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _LANE(0))
    return _shuffle(builder, first, [0] * LANES)


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    """In `order`, the lanes of a `second` vector count from 4."""
    lanes = ir.Constant(ir.VectorType(_LANE, LANES), order)
    return builder.shuffle_vector(vector, second or vector, lanes)


def _element(builder: Any, pointer_type: Any, pointer: Any, index: Any) -> Any:
    element = builder.gep(pointer, [index])
    is_real = _pack_of(pointer_type) == _PACK
    return builder.bitcast(element, _VECTOR.as_pointer()) if is_real else element


def _llvm_name(operation: str, is_pack: bool) -> str:
    return f"llvm.{operation}.v4f64" if is_pack else f"llvm.{operation}.f64"


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def at(typing: Any, pointer: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(args[0], args[1:])

    return pointer(pointer, types.intp), emit


@intrinsic
def address(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, like: Any, size: Any) -> Any:
    """Room for a constant number of elements, which LLVM is free to keep in registers."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        element = context.get_data_type(like.dtype)
        room = cgutils.alloca_once(builder, ir.ArrayType(element, size.literal_value))
        room.align = 64
        return builder.bitcast(room, element.as_pointer())

    return like(like, size), emit


@intrinsic
def copy_memory(typing: Any, source: Any, target: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        size = context.get_abi_sizeof(context.get_data_type(source.dtype))
        cgutils.raw_memcpy(builder, args[1], args[0], args[2], size)

    return types.void(source, source, types.intp), emit


@intrinsic
def lanes(typing: Any, pointer: Any) -> Any:
    return types.intp(pointer), lambda *_: _INDEX(LANES if _pack_of(pointer) == _PACK else 1)


@intrinsic
def zero(typing: Any, pointer: Any) -> Any:
    pack = _pack_of(pointer)
    return pack(pointer), lambda context, *_: context.get_constant_null(pack)


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_element(builder, pointer, *args), align=8)

    return _pack_of(pointer)(pointer, types.intp), emit


@intrinsic
def store(typing: Any, pointer: Any, index: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _element(builder, pointer, *args[:2]), align=8)

    return types.void(pointer, types.intp, _pack_of(pointer)), emit


def _inside(builder: Any, is_real: bool, index: Any, low: Any, high: Any) -> Any:
    if is_real:
        steps = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
        index = builder.add(_spread(builder, index), steps)
        low, high = _spread(builder, low), _spread(builder, high)
    return builder.and_(
        builder.icmp_signed(">=", index, low), builder.icmp_signed("<", index, high)
    )


@intrinsic
def load_between(typing: Any, pointer: Any, index: Any, low: Any, high: Any) -> Any:
    """Reals outside the bounds are not even read, so this may run past an array's end."""
    pack = _pack_of(pointer)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        inside = _inside(builder, pack == _PACK, *args[1:])
        source, nothing = _element(builder, pointer, *args[:2]), context.get_constant_null(pack)
        if pack == _PACK:
            arguments = [source, _LANE(8), inside, nothing]
            return _call(builder, "llvm.masked.load.v4f64.p0", _VECTOR, arguments)
        value = cgutils.alloca_once(builder, nothing.type)
        builder.store(nothing, value)
        with builder.if_then(inside):
            builder.store(builder.load(source), value)
        return builder.load(value)

    return pack(pointer, types.intp, types.intp, types.intp), emit


@intrinsic
def only_between(typing: Any, pack: Any, index: Any, low: Any, high: Any) -> Any:
    """The pack that was loaded at `index`, with zeros outside low <= index < high."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        inside = _inside(builder, pack == _PACK, *args[1:])
        return builder.select(inside, args[0], context.get_constant_null(pack))

    return pack(pack, types.intp, types.intp, types.intp), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    if types.complex128 in (a, b, c):

        def emit_complex(context: Any, builder: Any, _: Any, args: Any) -> Any:
            binary = types.complex128(types.complex128, types.complex128)
            product = context.get_function(operator.mul, binary)(builder, args[:2])
            return context.get_function(operator.add, binary)(builder, [product, args[2]])

        return types.complex128(*[types.complex128] * 3), emit_complex

    is_pack = _PACK in (a, b, c)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        args = [_spread(builder, value) if is_pack else value for value in args]
        return _call(builder, _llvm_name("fmuladd", is_pack), args[0].type, args)

    operands = [kind if kind == _PACK else types.float64 for kind in (a, b, c)]
    return (_PACK if is_pack else types.float64)(*operands), emit


@intrinsic
def conj(typing: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if a != types.complex128:
            return args[0]
        return builder.insert_value(args[0], builder.fneg(builder.extract_value(args[0], 1)), 1)

    return a(a), emit


@intrinsic
def abs2(typing: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if a != types.complex128:
            return builder.fmul(args[0], args[0])
        real, imag = (builder.extract_value(args[0], part) for part in (0, 1))
        return builder.fadd(builder.fmul(real, real), builder.fmul(imag, imag))

    return (_PACK if a == _PACK else types.float64)(a), emit


@intrinsic
def real(typing: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.extract_value(args[0], 0) if a == types.complex128 else args[0]

    return (_PACK if a == _PACK else types.float64)(a), emit


@intrinsic
def root(typing: Any, a: Any) -> Any:
    kind = _PACK if a == _PACK else types.float64

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _call(builder, _llvm_name("sqrt", kind == _PACK), args[0].type, list(args))

    return kind(kind), emit


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    operands = [kind if kind == _PACK else types.float64 for kind in (a, b, then, otherwise)]
    is_pack = _PACK in operands

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        args = [_spread(builder, value) if is_pack else value for value in args]
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return (_PACK if is_pack else types.float64)(*operands), emit


@intrinsic
def total(typing: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if pack != _PACK:
            return args[0]
        pairs = builder.fadd(args[0], _shuffle(builder, args[0], [2, 3, 0, 1]))
        return builder.fadd(*(builder.extract_element(pairs, _LANE(lane)) for lane in (0, 1)))

    return (types.float64 if pack == _PACK else pack)(pack), emit


@intrinsic
def store_totals(typing: Any, pointer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def add(u: Any, v: Any, *orders: list[int]) -> Any:
            return builder.fadd(*(_shuffle(builder, u, order, v) for order in orders))

        totals = args[1:]
        if a == _PACK:
            ac, bd = (add(*totals[i::2], [0, 1, 6, 7], [2, 3, 4, 5]) for i in (0, 1))
            totals = [add(ac, bd, [0, 4, 2, 6], [1, 5, 3, 7])]
        for i, value in enumerate(totals):
            builder.store(value, _element(builder, pointer, args[0], _INDEX(i)), align=8)

    return types.void(pointer, a, a, a, a), emit


@intrinsic
def sums_before(typing: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        terms, nothing = args[0], context.get_constant_null(pack)
        if pack != _PACK:
            return nothing
        # (0, a, 0, c) + (0, 0, a + b, a + b), with the shuffles that are quickest.
        pairs = builder.fadd(terms, _shuffle(builder, terms, [1, 0, 3, 2]))
        within = _shuffle(builder, terms, [4, 0, 6, 2], nothing)
        return builder.fadd(within, _shuffle(builder, pairs, [4, 5, 0, 1], nothing))

    return pack(pack), emit


def _define(operation: Any, instruction: str) -> None:
    operands = [(_PACK, _PACK), (_PACK, types.float64), (types.float64, _PACK)]

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda a, b: _PACK if (a, b) in operands else None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in args))

    for pair in operands:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
