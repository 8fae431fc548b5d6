"""Arithmetic on a value and its derivatives together, eight channels to an instruction.

An operand's last axis holds the channels, side by side in memory, and is a multiple of eight long.
Written as plain loops, these operations run several times slower: the loops are too short for the
vectoriser's checks to pay, and it takes seconds to compile them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lifelines_iph._typing import Floats

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE, _INDEX = ir.IntType(32), ir.IntType(types.intp.bitwidth)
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
        self.builder, self._at = builder, _INDEX(0)
        self.operands = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    @contextmanager
    def loop(self, first: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        builder = self.builder
        with cgutils.for_range_slice(builder, first, stop, _INDEX(step)) as (index, _):
            yield index
            end = builder.block
        rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
        loop = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
        loop.operands = (loop, rolled)  # a loop's metadata must begin with itself
        end.terminator.set_metadata("llvm.loop", loop)

    @contextmanager
    def each_vector(self) -> Iterator[None]:
        with self.loop(_INDEX(0), self.operands[0].nitems, WIDTH) as self._at:
            yield

    def each_run(self, *lengths: int) -> Iterator[range]:
        """The vectors in runs, whose sums stay in registers. Each length has its own code."""
        builder, size, first = self.builder, self.operands[0].nitems, _INDEX(0)
        for length in lengths:
            stop = builder.sub(size, builder.urem(builder.sub(size, first), _INDEX(length * WIDTH)))
            with self.loop(first, stop, length * WIDTH) as self._at:
                yield range(length)
            first = stop

    def row(self, array: Any, *indices: Any) -> Any:
        """Where ``array[indices]`` begins."""
        builder = self.builder
        place = builder.bitcast(array.data, cgutils.voidptr_t)
        for axis, index in enumerate(indices):
            place = builder.gep(
                place, [builder.mul(index, builder.extract_value(array.strides, axis))]
            )
        return builder.bitcast(place, array.data.type)

    def _address(self, row: Any, ahead: int) -> Any:
        vectors = self.builder.bitcast(self.builder.gep(row, [self._at]), _VECTOR.as_pointer())
        return self.builder.gep(vectors, [_INDEX(ahead)])

    def load(self, row: Any, ahead: int = 0) -> Any:
        return self.builder.load(self._address(row, ahead), align=8)

    def store(self, vector: Any, ahead: int = 0) -> None:
        self.builder.store(vector, self._address(self.operands[0].data, ahead), align=8)

    def spread(self, number: Any, width: int = WIDTH) -> Any:
        first = self.builder.insert_element(_VECTOR(None), number, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, width)(None))

    def plus_times(self, total: Any, factor: Any, vector: Any) -> Any:
        product = self.builder.fmul(factor, vector, flags=_FUSED)
        return self.builder.fadd(total, product, flags=_FUSED)

    def zeros(self, run: range) -> list[Any]:
        """A sum for each vector of a run."""
        return [cgutils.alloca_once_value(self.builder, _VECTOR(None)) for _ in run]

    def accumulate(self, sums: list[Any], number: Any, row: Any) -> None:
        factor = self.spread(self.builder.load(number))
        for ahead, own in enumerate(sums):
            total = self.plus_times(self.builder.load(own), factor, self.load(row, ahead))
            self.builder.store(total, own)

    def product_rule(self, by_x: Any, by_y: Any, ahead: int = 0) -> Any:
        """The sum of x's value times y, and y's value times x. Only one brings in the value."""
        builder = self.builder
        if not ahead:
            but_value = builder.insert_element(by_y, ir.DoubleType()(0), _LANE(0))
            by_y = builder.select(builder.icmp_signed("==", self._at, _INDEX(0)), but_value, by_y)
        return builder.fadd(by_x, by_y)


def _signature(*operands: Any, strided: int = 0) -> Any:
    """Arrays must be contiguous, but for the last few, which may be ``strided``."""
    arrays = [kind for kind in operands if isinstance(kind, types.Array)]
    if any(kind.dtype != types.float64 for kind in arrays):
        return None
    if any(kind.layout != "C" for kind in arrays[: len(arrays) - strided]):
        return None
    return types.void(*(types.intp if isinstance(k, types.Integer) else k for k in operands))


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
            code.store(code.builder.fmul(code.spread(factor), code.load(x.data)))

    return _signature(out, factor, x), write


@intrinsic
def add(typing: Any, out: Any, factor: Any, x: Any) -> Any:
    """out += factor x."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        out, factor, x = code.operands
        with code.each_vector():
            code.store(code.plus_times(code.load(out.data), code.spread(factor), code.load(x.data)))

    return _signature(out, factor, x), write


@intrinsic
def add_product(typing: Any, out: Any, factor: Any, x: Any, y: Any) -> Any:
    """out += factor x y, for one value each. The derivatives follow the product rule."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        builder, (out, factor, x, y) = code.builder, code.operands
        of_x, of_y = (code.spread(builder.fmul(factor, builder.load(a.data))) for a in (x, y))
        with code.each_vector():
            by_x = code.plus_times(code.load(out.data), of_x, code.load(y.data))
            code.store(code.product_rule(by_x, builder.fmul(of_y, code.load(x.data))))

    return _signature(out, factor, x, y), write


@intrinsic
def dot(typing: Any, out: Any, state: Any, matrix: Any, column: Any, first: Any, stop: Any) -> Any:
    """out = state[first:stop] @ matrix[first:stop, column], by the product rule."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        _, state, matrix, column, first, stop = code.operands
        for run in code.each_run(3, 2, 1):
            by_x, by_y = code.zeros(run), code.zeros(run)
            with code.loop(first, stop) as i:
                x, y = code.row(state, i), code.row(matrix, i, column)
                code.accumulate(by_x, x, y)
                code.accumulate(by_y, y, x)
            for ahead in run:
                of_x, of_y = (code.builder.load(sums[ahead]) for sums in (by_x, by_y))
                code.store(code.product_rule(of_x, of_y, ahead), ahead)

    return _signature(out, state, matrix, column, first, stop), write


@intrinsic
def combine(typing: Any, out: Any, weights: Any, rows: Any) -> Any:
    """out = weights @ rows, for nine of each. A number in place of the weights gives its powers."""

    def write(*call: Any) -> None:
        code = _Code(*call)
        builder, (_, given, rows) = code.builder, code.operands
        if isinstance(weights, types.Array):
            factors = [builder.load(code.row(given, _INDEX(i))) for i in range(WIDTH + 1)]
        else:
            factors = [given.type(1), given]
            for k in range(2, WIDTH + 1):
                factors.append(builder.fmul(factors[k // 2], factors[k - k // 2]))
        with code.each_vector():
            sums = [_VECTOR(-0.0)] * 3  # apart, so that the products do not wait for each other
            for i, factor in enumerate(factors):
                row = code.load(code.row(rows, _INDEX(i)))
                sums[i % 3] = code.plus_times(sums[i % 3], code.spread(factor), row)
            code.store(reduce(builder.fadd, sums))

    return _signature(out, weights, rows, strided=1), write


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
        code.store(builder.fadd(code.load(out.data), terms))
        last = builder.gep(out.data, [_LANE(WIDTH)])
        highest = builder.fmul(factor, x, flags=_FUSED)
        builder.store(builder.fadd(builder.load(last), highest, flags=_FUSED), last)

    return _signature(out, factor, x), write


@intrinsic
def two_polynomials(typing: Any, coefficients: Any, x: Any) -> Any:
    """The values at x of two of degree 7, whose coefficients alternate."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder, signature, arguments)
        coefficients, x = code.operands
        squared = builder.fmul(x, x)
        # Estrin's scheme: the upper half of the terms is folded onto the lower, again and again.
        lower, upper = (code.load(coefficients.data, ahead) for ahead in range(2))
        terms = code.plus_times(lower, code.spread(builder.fmul(squared, squared)), upper)
        for half, power in ((4, squared), (2, x)):
            lanes = (ir.VectorType(_LANE, half)([*range(k, k + half)]) for k in (0, half))
            lower, upper = (builder.shuffle_vector(terms, terms, own) for own in lanes)
            terms = code.plus_times(lower, code.spread(power, half), upper)
        values = [builder.extract_element(terms, _LANE(k)) for k in range(2)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, 2)(*_signature(coefficients, x).args), write
