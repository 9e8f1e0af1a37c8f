"""exp and log on vectors, to about six digits: enough for a soft minimum, whose exact value no bound depends on."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.intrinsics import (
    VECTOR,
    Emitter,
    first_of,
    intrinsic,
    ir,
)
from mapinterop_solvers._runtime.vectors import Vector


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _format(emit: Emitter) -> tuple[Any, int, int]:
    """Describe the result's floats: the integer vector of the same size, the bits of the fraction, and the bias."""
    bits = emit.returns.dtype.bitwidth
    return ir.VectorType(ir.IntType(bits), emit.returns.lanes), *((23, 127) if bits == 32 else (52, 1023))


def _polynomial(emit: Emitter, x: Vector, coefficients: list[float]) -> Vector:
    """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
    value = _constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = emit.builder.fadd(
            emit.builder.fmul(value, x, flags=["contract"]), _constant(x, coefficient), flags=["contract"]
        )
    return value


@intrinsic(first_of, VECTOR)
def exp2_of_minus(emit: Emitter, x: Vector) -> Vector:
    """Compute 2 ** -x for x >= 0. It is exactly 1 at 0, and next to nothing for +inf or NaN."""
    builder = emit.builder
    (integers, fraction, _) = _format(emit)
    x = emit.least(x, _constant(x, 60.0))
    magic = _constant(x, 1.5 * 2.0**fraction)
    shifted = builder.fsub(magic, x)  # its last bits now hold -x, rounded to a whole number
    remainder = builder.fsub(builder.fsub(magic, shifted), x)
    power = _polynomial(emit, remainder, [1.0, 0.69312420, 0.24022649, 0.05590643, 0.00966637])
    whole = builder.bitcast(shifted, integers)
    return builder.bitcast(
        builder.add(builder.bitcast(power, integers), builder.shl(whole, _constant(whole, fraction))), x.type
    )


@intrinsic(first_of, VECTOR)
def log2(emit: Emitter, x: Vector) -> Vector:
    """Compute the binary logarithm for x >= 1. The result is never negative."""
    builder = emit.builder
    (integers, fraction, bias) = _format(emit)
    bits = builder.bitcast(x, integers)
    exponent = builder.sub(builder.lshr(bits, _constant(bits, fraction)), _constant(bits, bias))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _constant(bits, fraction))), x.type)
    above = builder.fsub(mantissa, _constant(x, 1.0))
    series = _polynomial(emit, above, [1.44253479, -0.71803362, 0.45715812, -0.27734164, 0.12147294, -0.02579233])
    return builder.fadd(builder.sitofp(exponent, x.type), builder.fmul(above, series))
