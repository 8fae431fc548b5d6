"""Vector instructions for dual numbers, which carry a value together with its derivatives.

This is forward-mode differentiation. An operand's last axis holds its *channels*: the value in
channel 0, and then the derivatives. That axis is contiguous and padded to a multiple of ``WIDTH``,
so that one instruction handles eight channels.

The operations are written directly in LLVM's intermediate representation, where an ``Array`` is
numba's record of an array's data, size and strides. As plain loops they run several times slower,
because the loops are too short to repay the vectoriser's checks, and they take seconds to compile.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce, wraps
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.core.cgutils import Structure as Array
from numba.extending import intrinsic

from lifelines_iph._typing import Floats

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)
_INDEX = ir.IntType(types.intp.bitwidth)
_FUSED = ("contract",)


def padded(channels: int) -> int:
    """The number of channels, rounded up to a whole number of vectors."""
    return -(-channels // WIDTH) * WIDTH


def empty(*shape: int) -> Floats:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    buffer = np.empty(size + WIDTH)
    skip = -buffer.ctypes.data // buffer.itemsize % WIDTH
    return buffer[skip : skip + size].reshape(shape)


class _Emitter:
    """Emits the LLVM instructions of one operation, whose result goes to the array ``out``.

    Inside :meth:`each_vector` or :meth:`each_run`, loads and stores refer to the current vector of
    eight channels, or to the one that lies ``ahead`` vectors after it.
    """

    def __init__(self, builder: ir.IRBuilder, out: Array) -> None:
        self.builder = builder
        self._out = out
        self._offset = _INDEX(0)

    @contextmanager
    def loop(self, first: ir.Value, stop: ir.Value, step: int = 1) -> Iterator[ir.Value]:
        """Emit a loop over ``range(first, stop, step)`` that LLVM may not unroll."""
        builder = self.builder
        with cgutils.for_range_slice(builder, first, stop, _INDEX(step)) as (index, _):
            yield index
            last_block = builder.block
        no_unrolling = builder.module.add_metadata(["llvm.loop.unroll.disable"])
        loop = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
        loop.operands = (loop, no_unrolling)  # A loop's metadata must begin with itself.
        last_block.terminator.set_metadata("llvm.loop", loop)

    @contextmanager
    def each_vector(self) -> Iterator[None]:
        """Emit a loop over the vectors of ``out``."""
        with self.loop(_INDEX(0), self._out.nitems, WIDTH) as self._offset:
            yield

    def each_run(self, *lengths: int) -> Iterator[range]:
        """Emit a loop over runs of vectors for each length, so that a run's sums fit registers."""
        builder = self.builder
        size = self._out.nitems
        first = _INDEX(0)
        for length in lengths:
            stop = builder.sub(size, builder.urem(builder.sub(size, first), _INDEX(length * WIDTH)))
            with self.loop(first, stop, length * WIDTH) as self._offset:
                yield range(length)
            first = stop

    def row(self, array: Array, *indices: ir.Value) -> ir.Value:
        """A pointer to the start of ``array[indices]``."""
        builder = self.builder
        pointer = builder.bitcast(array.data, cgutils.voidptr_t)
        for axis, index in enumerate(indices):
            stride = builder.extract_value(array.strides, axis)
            pointer = builder.gep(pointer, [builder.mul(index, stride)])
        return builder.bitcast(pointer, array.data.type)

    def _address(self, row: ir.Value, ahead: int) -> ir.Value:
        vectors = self.builder.bitcast(self.builder.gep(row, [self._offset]), _VECTOR.as_pointer())
        return self.builder.gep(vectors, [_INDEX(ahead)])

    def load(self, row: ir.Value, ahead: int = 0) -> ir.Value:
        return self.builder.load(self._address(row, ahead), align=8)

    def store(self, vector: ir.Value, ahead: int = 0) -> None:
        self.builder.store(vector, self._address(self._out.data, ahead), align=8)

    def broadcast(self, number: ir.Value, width: int = WIDTH) -> ir.Value:
        """A vector with the same number in every lane."""
        first = self.builder.insert_element(_VECTOR(None), number, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, width)(None))

    def plus_times(self, total: ir.Value, factor: ir.Value, vector: ir.Value) -> ir.Value:
        """total + factor * vector, which may become one fused multiply-add."""
        product = self.builder.fmul(factor, vector, flags=_FUSED)
        return self.builder.fadd(total, product, flags=_FUSED)

    def zeros(self, run: range) -> list[ir.Value]:
        """An accumulator for each vector of a run, starting at 0."""
        return [cgutils.alloca_once_value(self.builder, _VECTOR(None)) for _ in run]

    def accumulate(self, sums: list[ir.Value], number: ir.Value, row: ir.Value) -> None:
        """Add ``row``, times the number that ``number`` points to, to a run's accumulators."""
        factor = self.broadcast(self.builder.load(number))
        for ahead, accumulator in enumerate(sums):
            total = self.plus_times(self.builder.load(accumulator), factor, self.load(row, ahead))
            self.builder.store(total, accumulator)

    def product_rule(self, x_dy: ir.Value, y_dx: ir.Value, ahead: int = 0) -> ir.Value:
        """The sum x dy + y dx. Both terms have xy in channel 0, where it is counted only once."""
        builder = self.builder
        if not ahead:
            without_value = builder.insert_element(y_dx, ir.DoubleType()(0), _LANE(0))
            is_first = builder.icmp_signed("==", self._offset, _INDEX(0))
            y_dx = builder.select(is_first, without_value, y_dx)
        return builder.fadd(x_dy, y_dx)


def _operation(returns: types.Type = types.void, n_strided: int = 0) -> Callable[..., Any]:
    """Turn a function that emits instructions into one that kernels can call (a numba intrinsic).

    The function receives an :class:`_Emitter` and then the operands, and a kernel passes only the
    operands. Arrays must be of float64, and contiguous except for the last ``n_strided``.
    """

    def decorate(emit: Callable[..., ir.Value | None]) -> Callable[..., Any]:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            operands = list(values)
            for i, operand_type in enumerate(signature.args):
                if isinstance(operand_type, types.Array):
                    operands[i] = context.make_array(operand_type)(context, builder, values[i])
            return emit(_Emitter(builder, operands[0]), *operands)

        @wraps(emit)
        def resolve(typing_context: object, *operand_types: types.Type) -> tuple[Any, Any] | None:
            arrays = [t for t in operand_types if isinstance(t, types.Array)]
            if any(array.dtype != types.float64 for array in arrays):
                return None
            if any(array.layout != "C" for array in arrays[: len(arrays) - n_strided]):
                return None
            widened = (types.intp if isinstance(t, types.Integer) else t for t in operand_types)
            return returns(*widened), generate

        return intrinsic(resolve)

    return decorate


@_operation()
def clear(code: _Emitter, out: Array) -> None:
    """out = 0."""
    with code.each_vector():
        code.store(_VECTOR(None))


@_operation()
def assign(code: _Emitter, out: Array, factor: ir.Value, x: Array) -> None:
    """out = factor * x."""
    with code.each_vector():
        code.store(code.builder.fmul(code.broadcast(factor), code.load(x.data)))


@_operation()
def add(code: _Emitter, out: Array, factor: ir.Value, x: Array) -> None:
    """out += factor * x."""
    with code.each_vector():
        code.store(code.plus_times(code.load(out.data), code.broadcast(factor), code.load(x.data)))


@_operation()
def add_product(code: _Emitter, out: Array, factor: ir.Value, x: Array, y: Array) -> None:
    """out += factor * x * y, where each is one dual number."""
    builder = code.builder
    x_value = code.broadcast(builder.fmul(factor, builder.load(x.data)))
    y_value = code.broadcast(builder.fmul(factor, builder.load(y.data)))
    with code.each_vector():
        x_dy = code.plus_times(code.load(out.data), x_value, code.load(y.data))
        code.store(code.product_rule(x_dy, builder.fmul(y_value, code.load(x.data))))


@_operation()
def dot(
    code: _Emitter, out: Array, x: Array, y: Array, j: ir.Value, first: ir.Value, stop: ir.Value
) -> None:
    """out = x[first:stop] @ y[first:stop, j], for a vector and a matrix of dual numbers."""
    for run in code.each_run(3, 2, 1):
        x_dy = code.zeros(run)
        y_dx = code.zeros(run)
        with code.loop(first, stop) as i:
            x_entry = code.row(x, i)
            y_entry = code.row(y, i, j)
            code.accumulate(x_dy, x_entry, y_entry)
            code.accumulate(y_dx, y_entry, x_entry)
        for ahead in run:
            terms = code.builder.load(x_dy[ahead]), code.builder.load(y_dx[ahead])
            code.store(code.product_rule(*terms, ahead), ahead)


@_operation(n_strided=1)
def combine(code: _Emitter, out: Array, weights: Array | ir.Value, rows: Array) -> None:
    """out = weights @ rows, for nine rows. A scalar x stands for the weights 1, x, ..., x^8.

    Three partial sums are kept, so that the products need not wait for each other.
    """
    builder = code.builder
    if isinstance(weights, ir.Value):
        factors = [weights.type(1), weights]
        for k in range(2, WIDTH + 1):
            factors.append(builder.fmul(factors[k // 2], factors[k - k // 2]))
    else:
        factors = [builder.load(code.row(weights, _INDEX(i))) for i in range(WIDTH + 1)]
    with code.each_vector():
        sums = [_VECTOR(-0.0)] * 3
        for i, factor in enumerate(factors):
            row = code.load(code.row(rows, _INDEX(i)))
            sums[i % 3] = code.plus_times(sums[i % 3], code.broadcast(factor), row)
        code.store(reduce(builder.fadd, sums))


@_operation()
def add_powers(code: _Emitter, out: Array, factor: ir.Value, x: ir.Value) -> None:
    """out[k] += factor * x^k, for k from 0 to 8, by binary exponentiation."""
    builder = code.builder
    terms = code.broadcast(factor)
    for bit in (1, 2, 4):
        has_bit = ir.VectorType(ir.IntType(1), WIDTH)([k & bit > 0 for k in range(WIDTH)])
        terms = builder.select(has_bit, builder.fmul(terms, code.broadcast(x)), terms)
        x = builder.fmul(x, x)
    code.store(builder.fadd(code.load(out.data), terms))
    last = builder.gep(out.data, [_LANE(WIDTH)])
    highest = builder.fmul(factor, x, flags=_FUSED)
    builder.store(builder.fadd(builder.load(last), highest, flags=_FUSED), last)


@_operation(returns=types.UniTuple(types.float64, 2))
def two_polynomials(code: _Emitter, coefficients: Array, x: ir.Value) -> ir.Value:
    """The values at x of two polynomials of degree 7, whose coefficients are interleaved.

    This is Estrin's scheme: the upper half of the terms is repeatedly folded onto the lower half.
    """
    builder = code.builder
    squared = builder.fmul(x, x)
    lower, upper = (code.load(coefficients.data, ahead) for ahead in range(2))
    terms = code.plus_times(lower, code.broadcast(builder.fmul(squared, squared)), upper)
    for half, power in ((4, squared), (2, x)):
        masks = (ir.VectorType(_LANE, half)([*range(k, k + half)]) for k in (0, half))
        lower, upper = (builder.shuffle_vector(terms, terms, mask) for mask in masks)
        terms = code.plus_times(lower, code.broadcast(power, half), upper)
    return cgutils.pack_array(builder, [builder.extract_element(terms, _LANE(k)) for k in range(2)])
