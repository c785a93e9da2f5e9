"""The whole Gibbs kernel as a table of N quadratic forms, made on the device."""

import math

import triton
import triton.language as tl

# Columns of the table. The axes are ax, ay, bx, by; head + tail splits them so that long offsets
# do not cancel. BEST holds the coefficients for minimising slope . z + Q(z); see `excess`.
AXES, HEAD, TAIL, BEST, TURN_COST, COLUMNS = map(tl.constexpr, (0, 4, 8, 12, 18, 20))
INF = tl.constexpr(math.inf)
LOG2E = tl.constexpr(math.log2(math.e))
PI = tl.constexpr(math.pi)
CELLS_PER_PEAK = tl.constexpr(8192)


@triton.jit
def from_bits(bits):
    """Return the double with these bits.

    It is passed so, since Triton would round a Python float to float32.
    """
    return tl.cast(bits, tl.int64).to(tl.float64, bitcast=True)


@triton.jit
def constant(value: tl.constexpr, like):
    return tl.full((), value, like.dtype)


@triton.jit
def lowest(like):
    single: tl.constexpr = like.dtype == tl.float32
    return constant(-3.4028234663852886e38 if single else -1.7976931348623157e308, like)


@triton.jit
def exp(x):
    return tl.exp2(x * constant(LOG2E, x))


@triton.jit
def clamp(x, low, high):
    """Return x within its limits. A NaN becomes `low`."""
    return tl.minimum(tl.where(x > low, x, low), high)


@triton.jit
def at_most(x, high):
    """Return the lesser of the two. This keeps a NaN, which a compiled `tl.minimum` drops."""
    return tl.where(x > high, high, x)


@triton.jit
def at_least(x, low):
    return tl.where(x < low, low, x)


@triton.jit
def project(form, x, y):
    """Return the components of the offset (x, y) along and across a form's axes."""
    along = tl.load(form + HEAD) * x + tl.load(form + HEAD + 1) * y
    across = tl.load(form + HEAD + 2) * x + tl.load(form + HEAD + 3) * y
    along += tl.load(form + TAIL) * x + tl.load(form + TAIL + 1) * y
    across += tl.load(form + TAIL + 2) * x + tl.load(form + TAIL + 3) * y
    return along, across


@triton.jit
def sin_pi(x):
    """Return sin(pi x) for x in [-1/2, 1/2].

    The library's sine needs local memory for its long arguments.
    """
    angle = x * constant(PI, x)
    series = tl.zeros_like(x) + 1
    for k in tl.static_range(12, 0, -1):
        series = 1 - series * angle * angle * constant(1 / (2 * k * (2 * k + 1)), x)
    return angle * series


@triton.jit
def _store_axis(row, k: tl.constexpr, value, valid):
    dropped: tl.constexpr = 41 if row.dtype.element_ty == tl.float32 else 27
    head = from_bits(value.to(tl.int64, bitcast=True) >> dropped << dropped)
    tl.store(row + AXES + k, value, valid)
    tl.store(row + HEAD + k, head, valid)
    tl.store(row + TAIL + k, value - head, valid)


@triton.jit
def _store_ratio(place, numerator, denominator, valid):
    """Store a ratio, or some finite value if it has none.

    It only makes a bound tight, so any will do.
    """
    scale = tl.maximum(denominator, tl.abs(numerator) * 1e-28)
    tl.store(place, clamp(numerator / tl.where(scale > 0, scale, 1), -1e28, 1e28), valid)


@triton.jit
def _write_forms(forms, m, n, along, across, turn):
    valid, row = m < n, forms + m * COLUMNS
    # Both come from one sine, so mirrors and quarter turns permute them exactly.
    folded = tl.where(valid, tl.minimum(m, n - m), 0)
    step = folded.to(tl.float64) / n
    sin = sin_pi(step)
    cos = sin_pi((n - 2 * folded).to(tl.float64) / (2 * n)) * tl.where(m > folded, -1, 1)
    ax, ay, bx, by = along * cos, along * sin, -across * sin, across * cos
    _store_axis(row, 0, ax, valid)
    _store_axis(row, 1, ay, valid)
    _store_axis(row, 2, bx, valid)
    _store_axis(row, 3, by, valid)
    length = turn * step * constant(2 * PI, step)
    tl.store(row + TURN_COST, length * length, valid)
    xx, xy, yy = ax * ax + bx * bx, ax * ay + bx * by, ay * ay + by * by
    determinant = tl.zeros_like(xx) + along * along * across * across
    _store_ratio(row + BEST, -yy / 2, determinant, valid)
    _store_ratio(row + BEST + 1, xy / 2, determinant, valid)
    _store_ratio(row + BEST + 2, tl.zeros_like(xx) - 0.5, yy, valid)
    _store_ratio(row + BEST + 3, -xy, yy, valid)
    _store_ratio(row + BEST + 4, tl.zeros_like(xx) - 0.5, xx, valid)
    _store_ratio(row + BEST + 5, -xy, xx, valid)


@triton.jit
def peak_of(values, count, BLOCK: tl.constexpr):
    """Return the largest of `count` values, or NaN if there is one."""
    peak = tl.full((BLOCK,), -INF, values.dtype.element_ty)
    for first in range(0, count, BLOCK):
        k = first + tl.arange(0, BLOCK)
        value = tl.load(values + k, k < count, -INF)
        peak = tl.where((value > peak) | (value != value), value, peak)
    return tl.max(tl.where(peak == peak, peak, INF)) + tl.sum(tl.where(peak == peak, 0, peak))


def write_forms(
    forms,  # [N, COLUMNS]
    first_program,
    orientations,
    along_bits: tl.int64,
    across_bits: tl.int64,
    turn_bits: tl.int64,
    FORMS: tl.constexpr,
):
    m = (first_program + tl.program_id(0)) * FORMS + tl.arange(0, FORMS)
    along, across, turn = from_bits(along_bits), from_bits(across_bits), from_bits(turn_bits)
    _write_forms(forms, m, orientations, along, across, turn)


def find_peaks(
    field,  # [batch, cells]
    peaks,  # [batch, parts]
    first_program,
    cells: tl.int64,
    parts,
):
    part = first_program.to(tl.int64) + tl.program_id(0)
    start = part % parts * CELLS_PER_PEAK
    count = tl.minimum(cells - start, CELLS_PER_PEAK).to(tl.int32)
    tl.store(peaks + part, peak_of(field + part // parts * cells + start, count, 1024))
