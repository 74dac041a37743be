"""Short vectors that live in registers, for Numba's kernels.

Numba vectorises long loops only. It keeps neither a row of a block nor the two parts of a complex
number in one register, and it multiplies a real number by a complex one as if both were complex.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..._types import Host

_INDEX = ir.IntType(32)
CACHE_LINE = 64
#: The bytes of one in AVX2, which has sixteen.
REGISTER = 32


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Host:
    """An empty array that starts on a cache line, so that fewer loads straddle two."""
    count = math.prod(shape)
    room = np.empty(count + CACHE_LINE // dtype.itemsize, dtype)
    first = -room.__array_interface__["data"][0] % CACHE_LINE // dtype.itemsize
    return room[first : first + count].reshape(shape)


class Lanes(types.Type):  # type: ignore[misc]
    """So many real or complex numbers. They can be added and multiplied, also by a number."""

    def __init__(self, number: Any, count: int) -> None:
        self.number = number
        self.count = count
        self.part = getattr(number, "underlying_float", number)
        #: The real numbers in memory; and in the register, where LLVM needs a power of two.
        self.stored = count if self.part == number else 2 * count
        self.parts = 1 << (self.stored - 1).bit_length()
        super().__init__(f"Lanes({number}, {count})")

    def fits(self, array: Any) -> bool:
        return bool(array.layout == "C" and array.dtype == self.number)


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        part = manager.lookup(lanes.part).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(part, lanes.parts))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """That of array[index], for an array and its flat index as the first arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Places beyond the vector's end stand for zeros."""
    return builder.shuffle_vector(
        vector, vector.type(None), ir.VectorType(_INDEX, len(order))(order)
    )


def _alternating(builder: Any, even: Any, odd: Any, count: int) -> Any:
    pair = builder.insert_element(ir.VectorType(even.type, 2)(None), even, _INDEX(0))
    pair = builder.insert_element(pair, odd, _INDEX(1))
    return _shuffled(builder, pair, [i % 2 for i in range(count)])


def _zeros(_: Any, array: Any, tile: Any) -> Any:
    """Numbers of the array's type, as many as the tuple `tile` has entries."""
    lanes = Lanes(array.dtype, len(tile))
    return lanes(array, tile), lambda context, *_: context.get_value_type(lanes)(None)


def _load(_: Any, array: Any, _index: Any, like: Lanes) -> Any:
    """The entries from this flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(arguments[2].type.element, like.stored)
        place = _address(context, builder, signature, arguments, stored)
        vector = builder.load(place, align=like.part.bitwidth // 8)
        return _shuffled(builder, vector, list(range(like.parts)))

    return (like(array, types.uint64, like), generate) if like.fits(array) else None


def _load_register(_: Any, array: Any, _index: Any, like: Lanes) -> Any:
    """As `load`, but in one piece. The array must go on for another `like.count` entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _address(context, builder, signature, arguments, arguments[2].type)
        return builder.load(place, align=like.part.bitwidth // 8)

    return (like(array, types.uint64, like), generate) if like.fits(array) else None


def _store(_: Any, array: Any, _index: Any, value: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _shuffled(builder, arguments[2], list(range(value.stored)))
        place = _address(context, builder, signature, arguments, vector.type)
        builder.store(vector, place, align=value.part.bitwidth // 8)

    return (types.void(array, types.uint64, value), generate) if value.fits(array) else None


def _add_to(_: Any, array: Any, _index: Any, value: Lanes) -> Any:
    """The array may be in a higher precision."""
    own = Lanes(array.dtype, value.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = ir.VectorType(context.get_value_type(own.part), own.stored)
        terms = builder.fpext(_shuffled(builder, arguments[2], list(range(own.stored))), stored)
        place = _address(context, builder, signature, arguments, stored)
        align = own.part.bitwidth // 8
        builder.store(builder.fadd(builder.load(place, align=align), terms), place, align=align)

    fits = own.fits(array) and own.stored == value.stored
    return (types.void(array, types.uint64, value), generate) if fits else None


def _prefetch(_: Any, array: Any, _index: Any) -> Any:
    """Ask for this flat index in the level-2 cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        builder.call(function, [place, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.uint64), generate


def _pair(_: Any, _first: Any, _second: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _alternating(builder, arguments[0], arguments[1], 2)

    return Lanes(types.float64, 2)(types.float64, types.float64), generate


def _sum(_: Any, left: Lanes, right: Lanes) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return left(left, right), generate


def _total(_: Any, value: Lanes) -> Any:
    """The sum of a power of two of real numbers."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            halves = (_shuffled(builder, vector, list(range(i, i + half))) for i in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return value.part(value), generate


def _repeat(_: Any, number: Any, like: Lanes) -> Any:
    """As many copies of a real or complex number as `like` has."""
    is_complex = isinstance(number, types.Complex)
    lanes = Lanes(like.number if is_complex else like.part, like.count)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        even, odd = (builder.extract_value(value, i) if is_complex else value for i in (0, 1))
        return _alternating(builder, even, odd, lanes.parts)

    return lanes(lanes.number, like), generate


def _product(_: Any, left: Lanes, right: Lanes) -> Any:
    """Entry by entry. If only one is complex, it is the right."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def times(factors: Any, vector: Any) -> Any:
            return builder.fmul(factors, vector, flags=["contract"])

        (u, v) = arguments
        places = range(right.parts)
        if left.number == left.part:
            return times(_shuffled(builder, u, [i * left.parts // right.parts for i in places]), v)
        # (a + ib) (x, y) = a (x, y) + b (-y, x)
        a, b = (_shuffled(builder, u, [i & ~1 | odd for i in places]) for odd in (0, 1))
        order = [i - 1 + right.parts if i % 2 else i + 1 for i in places]
        turned = builder.shuffle_vector(
            builder.fneg(v), v, ir.VectorType(_INDEX, len(order))(order)
        )
        return builder.fadd(times(a, v), times(b, turned), flags=["contract"])

    return right(left, right), generate


zeros = intrinsic(_zeros)
load = intrinsic(_load)
load_register = intrinsic(_load_register)
store = intrinsic(_store)
add_to = intrinsic(_add_to)
prefetch = intrinsic(_prefetch)
pair = intrinsic(_pair)
total = intrinsic(_total)
repeat = intrinsic(_repeat)
_add = intrinsic(_sum)
_multiply = intrinsic(_product)


def _plus(_left: Any, right: Any) -> Any:
    return (lambda _left, right: _add(_left, right)) if isinstance(right, Lanes) else None


def _times(_left: Any, right: Any) -> Any:
    if isinstance(_left, Lanes):
        return lambda _left, right: _multiply(_left, right)
    if isinstance(right, Lanes):
        return lambda _left, right: _multiply(repeat(_left, right), right)
    return None


overload(operator.add, strict=False)(_plus)
overload(operator.mul, strict=False)(_times)
