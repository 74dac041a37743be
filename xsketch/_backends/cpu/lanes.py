"""Short vectors that live in registers, for Numba's kernels.

Numba vectorises long loops only. It keeps neither a row of a block nor the two parts of a complex
number in one register, and it multiplies a real number by a complex one as if both were complex.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_INDEX = ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    """So many real or complex numbers. They can be added, and multiplied by a number."""

    def __init__(self, number: Any, count: int) -> None:
        self.number, self.count = number, count
        self.part = getattr(number, "underlying_float", number)
        self.parts = count if self.part == number else 2 * count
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
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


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
        place = _address(context, builder, signature, arguments, arguments[2].type)
        return builder.load(place, align=like.part.bitwidth // 8)

    return (like(array, types.uint64, like), generate) if like.fits(array) else None


def _store(_: Any, array: Any, _index: Any, value: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], place, align=value.part.bitwidth // 8)

    return (types.void(array, types.uint64, value), generate) if value.fits(array) else None


def _pair(_: Any, _first: Any, _second: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _alternating(builder, arguments[0], arguments[1], 2)

    return Lanes(types.float64, 2)(types.float64, types.float64), generate


def _sum(_: Any, left: Lanes, right: Lanes) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return left(left, right), generate


def _multiple(_: Any, factor: Any, lanes: Lanes) -> Any:
    is_complex = isinstance(factor, types.Complex)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def times(even: Any, odd: Any, vector: Any) -> Any:
            factors = _alternating(builder, even, odd, lanes.parts)
            return builder.fmul(factors, vector, flags=["contract"])

        c, v = arguments
        if not is_complex:
            return times(c, c, v)
        # (a + ib) (x, y) = a (x, y) + (-b, b) (y, x)
        a, b = builder.extract_value(c, 0), builder.extract_value(c, 1)
        swapped = _shuffled(builder, v, [i ^ 1 for i in range(lanes.parts)])
        return builder.fadd(times(a, a, v), times(builder.fneg(b), b, swapped), flags=["contract"])

    return lanes(lanes.number if is_complex else lanes.part, lanes), generate


zeros, load, store, pair, _add, _scale = map(
    intrinsic, (_zeros, _load, _store, _pair, _sum, _multiple)
)


def _plus(_left: Any, right: Any) -> Any:
    return (lambda _left, right: _add(_left, right)) if isinstance(right, Lanes) else None


def _times(_left: Any, right: Any) -> Any:
    return (lambda _left, right: _scale(_left, right)) if isinstance(right, Lanes) else None


overload(operator.add, strict=False)(_plus)
overload(operator.mul, strict=False)(_times)
