"""Arithmetic on a value and its derivatives together, eight channels to an instruction.

The operands are C-contiguous arrays of the same size, whose last axis holds the channels and is a
multiple of eight long. Written as plain loops, these operations run several times slower:
the loops are too short for the vectoriser's checks to pay, and it takes seconds to compile them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lifelines_iph._typing import Floats

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


def padded(channels: int) -> int:
    return -(-channels // WIDTH) * WIDTH


def empty(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spacious = np.empty(size + WIDTH)
    skip = -spacious.ctypes.data // spacious.itemsize % WIDTH
    return spacious[skip : skip + size].reshape(shape)


class _Code:
    """Writes the instructions of one operation. Its first operand is the array that it changes."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self._at = builder, _LANE(0)
        self.operands = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    @contextmanager
    def each_vector(self) -> Iterator[None]:
        builder, size = self.builder, self.operands[0].nitems
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(WIDTH)) as (at, _):
            self._at = at
            yield
            end = builder.block
        rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
        loop = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
        loop.operands = (loop, rolled)  # a loop's metadata must begin with itself
        end.terminator.set_metadata("llvm.loop", loop)

    def _address(self, array: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [self._at]), _VECTOR.as_pointer())

    def load(self, array: Any) -> Any:
        return self.builder.load(self._address(array), align=8)

    def store(self, vector: Any) -> None:
        self.builder.store(vector, self._address(self.operands[0]), align=8)

    def spread(self, number: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), number, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))

    def plus_times(self, total: Any, factor: Any, array: Any) -> Any:
        product = self.builder.fmul(factor, self.load(array), flags=_FUSED)
        return self.builder.fadd(total, product, flags=_FUSED)


def _signature(*operands: Any) -> Any:
    arrays = [kind for kind in operands if isinstance(kind, types.Array)]
    if any(kind.layout != "C" or kind.dtype != types.float64 for kind in arrays):
        return None
    return types.void(*(kind if kind in arrays else types.float64 for kind in operands))


@intrinsic
def clear(typing: Any, out: Any) -> Any:
    """out = 0."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        with code.each_vector():
            code.store(_VECTOR(None))

    return _signature(out), write


@intrinsic
def assign(typing: Any, out: Any, factor: Any, x: Any) -> Any:
    """out = factor x."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        _, factor, x = code.operands
        with code.each_vector():
            code.store(code.builder.fmul(code.spread(factor), code.load(x)))

    return _signature(out, factor, x), write


@intrinsic
def add(typing: Any, out: Any, factor: Any, x: Any) -> Any:
    """out += factor x."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        out, factor, x = code.operands
        with code.each_vector():
            code.store(code.plus_times(code.load(out), code.spread(factor), x))

    return _signature(out, factor, x), write


@intrinsic
def add_product(typing: Any, out: Any, factor: Any, x: Any, y: Any) -> Any:
    """out += factor x y, for one value each. The derivatives follow the product rule."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        builder, (out, factor, x, y) = code.builder, code.operands
        by_y, by_x = (code.spread(builder.fmul(factor, builder.load(a.data))) for a in (x, y))
        but_value = builder.insert_element(by_x, ir.DoubleType()(0), _LANE(0))
        weight = cgutils.alloca_once_value(builder, but_value)
        with code.each_vector():
            total = code.plus_times(code.load(out), by_y, y)
            code.store(code.plus_times(total, builder.load(weight), x))
            builder.store(by_x, weight)

    return _signature(out, factor, x, y), write


@intrinsic
def add_powers(typing: Any, out: Any, factor: Any, x: Any) -> Any:
    """out[k] += factor x^k, for k from 0 to 8."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        builder, (out, factor, x) = code.builder, code.operands
        terms = code.spread(factor)
        for bit in (1, 2, 4):
            raised = ir.VectorType(ir.IntType(1), WIDTH)([k & bit > 0 for k in range(WIDTH)])
            terms = builder.select(raised, builder.fmul(terms, code.spread(x)), terms)
            x = builder.fmul(x, x)
        code.store(builder.fadd(code.load(out), terms))
        last = builder.gep(out.data, [_LANE(WIDTH)])
        highest = builder.fmul(factor, x, flags=_FUSED)
        builder.store(builder.fadd(builder.load(last), highest, flags=_FUSED), last)

    return _signature(out, factor, x), write


@intrinsic
def two_polynomials(typing: Any, coefficients: Any, x: Any) -> Any:
    """The values at x of two of degree 7, whose coefficients alternate."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        coefficients, x = _Code(context, builder, signature, arguments).operands
        pair = ir.VectorType(ir.DoubleType(), 2)
        pairs = builder.bitcast(coefficients.data, pair.as_pointer())
        terms = [builder.load(builder.gep(pairs, [_LANE(k)]), align=8) for k in range(WIDTH)]
        x = builder.insert_element(builder.insert_element(pair(None), x, _LANE(0)), x, _LANE(1))
        while len(terms) > 1:  # Estrin's scheme, whose steps do not wait for each other
            odd = [builder.fmul(x, term, flags=_FUSED) for term in terms[1::2]]
            terms = [builder.fadd(*two, flags=_FUSED) for two in zip(terms[::2], odd, strict=True)]
            x = builder.fmul(x, x)
        values = [builder.extract_element(terms[0], _LANE(k)) for k in range(2)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, 2)(*_signature(coefficients, x).args), write
