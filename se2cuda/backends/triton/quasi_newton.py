"""`QuasiNewtonStep`, whose twin in backends/quasi_newton.py says what it decides.

A program steers each problem, with its few numbers in tiles of 8. Then a program moves each strip.
"""

import triton
import triton.language as tl

from se2cuda.backends import quasi_newton
from se2cuda.backends.triton.cellwise import finite_or
from se2cuda.backends.triton.forms import INF, from_bits

M = tl.constexpr(quasi_newton.LONGEST_HISTORY)
# The places of a `Search`.
SEARCHES, CORRECTS, POINTS, OLDEST, TRIALS, TOO_SHORT, TOO_LONG = map(tl.constexpr, range(7))
LENGTH, STEPS_TAKEN, ACCEPTED = map(tl.constexpr, range(7, 10))
LENGTHS, SHARES, DIRECTION_GRADIENT, GRADIENT_STEP, STATE = (
    tl.constexpr(sum(quasi_newton.STATE_PARTS[:k])) for k in range(1, 6)
)


@triton.jit
def _pick(values, place):
    return tl.sum(tl.where(tl.arange(0, 8) == place, values, 0))


@triton.jit
def _row(square, place):
    return tl.sum(tl.where(tl.arange(0, 8)[:, None] == place, square, 0), 0)


@triton.jit
def _find_direction(search, products, slots, points, oldest, is_plain):
    """Make the trial the latest point, set the next direction's shares, and return its slope."""
    age = tl.arange(0, 8)
    i, j, slot = age[:, None], age[None, :], (oldest + age + M * (slots - 1)) % slots
    of_step = slots + tl.where(age == M, slots, slot)
    kept = (age >= M - points) & (age < M)
    both = kept[:, None] & kept[None, :]
    lengths = tl.load(search + LENGTHS + age, age < M, 0)
    dg = tl.load(search + DIRECTION_GRADIENT + i * M + j, both, 0)
    dg = tl.where(j == M, tl.load(products + slot, kept, 0)[:, None], dg)
    gz = tl.load(search + GRADIENT_STEP + i * M + j, both, 0)
    gz = tl.where(j == M, tl.load(products + 2 * slots + 1 + slot, kept, 0)[:, None], gz)
    trials = tl.load(products + of_step, kept | (age == M), 0)
    gz = tl.where(i == M, trials[None, :], gz)
    curvatures = tl.sum(tl.where(j == i, dg, 0) - tl.where(j == i + 1, dg, 0), 1)
    curvatures = tl.where((curvatures > 0) & (is_plain == 0), curvatures, 0)

    of_steps, of_directions = tl.where(age == M, 1, 0).to(dg.dtype), tl.zeros((8,), dg.dtype)
    for back in range(M):
        k = M - 1 - back
        curvature = _pick(curvatures, k)
        share = tl.where(curvature > 0, tl.sum(_row(dg, k) * of_steps) / curvature, 0)
        of_steps += tl.where(age == k + 1, share, 0) - tl.where(age == k, share, 0)
        of_directions = tl.where(age == k, share * lengths, of_directions)
    latest, curvature = _row(gz, M - 1) - trials, _pick(curvatures, M - 1)
    response = _pick(latest, M - 1) - _pick(latest, M)
    scale = _pick(lengths, M - 1) * curvature / response
    of_steps *= tl.where((curvature > 0) & (response > 0), scale, 1)
    for k in range(M):
        falls = tl.sum(tl.where(j == k, dg, 0) - tl.where(j == k + 1, dg, 0), 1)
        change = tl.sum((_row(gz, k) - _row(gz, k + 1)) * of_steps)
        change += tl.sum(tl.where(age < k, falls * of_directions, 0))
        of_directions -= tl.where((age == k) & (curvatures > 0), change / curvatures, 0)
    slope = tl.sum(trials * of_steps + tl.sum(tl.where(j == M, dg, 0), 1) * of_directions)

    tl.debug_barrier()  # each thread has read what the stores now replace
    tl.store(search + SHARES + slot, of_directions, (age >= M - slots) & (age < M))
    tl.store(search + SHARES + of_step, of_steps, (age >= M - slots) & (age <= M))
    tl.store(search + LENGTHS + age - 1, lengths, (age > 0) & (age < M))
    stays, place = (i > 0) & (i <= M) & (j > 0) & (j <= M), (i - 1) * M + j - 1
    tl.store(search + DIRECTION_GRADIENT + place, tl.where(i + j == 2 * M, slope, dg), stays)
    tl.store(search + GRADIENT_STEP + place, gz, stays)
    tl.store(search + POINTS, tl.minimum(points + 1, slots).to(dg.dtype))
    tl.store(search + OLDEST, ((oldest + 1) % slots).to(dg.dtype))
    return slope


def steer_searches(
    state,
    all_products,
    errors,
    aims,
    first_program,
    slots,
    error_stride: tl.int64,
    aim_stride: tl.int64,
    closes,
    flatness_bits: tl.int64,
    stretch_bits: tl.int64,
    most_trials_bits: tl.int64,
    patience_bits: tl.int64,
):
    kind: tl.constexpr = state.dtype.element_ty
    problem = first_program.to(tl.int64) + tl.program_id(0)
    search, products = state + problem * STATE, all_products + problem * (3 * slots + 1)
    searches, corrects = tl.load(search + SEARCHES), tl.load(search + CORRECTS)
    points, oldest = tl.load(search + POINTS) * searches, tl.load(search + OLDEST).to(tl.int32)
    short, long = tl.load(search + TOO_SHORT), tl.load(search + TOO_LONG)
    length, trials = tl.load(search + LENGTH), tl.load(search + TRIALS) + 1
    steps = tl.load(search + STEPS_TAKEN) + 1
    slope = tl.load(products + (oldest + slots - 1) % slots)
    left = slope / tl.load(search + DIRECTION_GRADIENT + M * M - 1)
    is_done = tl.load(errors + problem * error_stride) <= tl.load(aims + problem * aim_stride)
    patience, stretch = from_bits(patience_bits).to(kind) / steps, from_bits(stretch_bits).to(kind)
    is_flat = tl.abs(left) <= from_bits(flatness_bits).to(kind)
    accepted = (searches == 0) | is_done | ((closes != 0) & (left >= 0))
    accepted |= is_flat & (length * slope >= -patience * patience)
    if accepted:
        is_plain = (closes != 0) | (corrects == 0)
        slope = _find_direction(search, products, slots, points.to(tl.int32), oldest, is_plain)
        climbs = (slope > 0) & (slope < INF)
        searches = (climbs & (is_plain == 0) & (is_done == 0)).to(kind)
        corrects = (is_plain | is_done | climbs).to(kind)
        length = ((closes != 0) | ((is_done == 0) & (corrects != 0))).to(kind)
        trials, short, long = 0 * steps, 0 * steps, 0 * steps
    else:
        short, long = tl.where(left > 0, length, short), tl.where(left > 0, long, length)
        secant = tl.where(left < 1, length / (1 - left), tl.where(left >= 1, length * stretch, 0))
        length = tl.minimum(tl.maximum(secant, length / (2 * stretch)), length * stretch)
        length = tl.where((short > 0) & (long > 0), (short + long) / 2, length)
        goes_on = (trials < from_bits(most_trials_bits).to(kind)) & (closes == 0)
        length = tl.where(goes_on, length, short)
        searches, corrects = goes_on.to(kind), goes_on.to(kind)
    tl.debug_barrier()
    tl.store(search + SEARCHES, searches)
    tl.store(search + CORRECTS, corrects)
    tl.store(search + TRIALS, trials)
    tl.store(search + TOO_SHORT, short)
    tl.store(search + TOO_LONG, long)
    tl.store(search + LENGTH, length)
    tl.store(search + LENGTHS + M - 1, length)
    tl.store(search + STEPS_TAKEN, steps)
    tl.store(search + ACCEPTED, accepted.to(kind))


def move_to_trials(
    output, history, state, first_program, slots, cells: tl.int64, CELLS: tl.constexpr
):
    program, parts = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(cells, CELLS)
    problem, cell = program // parts, program % parts * CELLS + tl.arange(0, CELLS)
    search, x, valid = state + problem * STATE, output + problem * cells + cell, cell < cells
    rows = history + problem * (3 * slots + 3) * cells + cell
    slot = rows + (tl.load(search + OLDEST).to(tl.int32) + slots - 1) % slots * cells
    steps, gradients, start = slots * cells, (2 * slots + 1) * cells, rows + (3 * slots + 2) * cells
    if tl.load(search + ACCEPTED) != 0:
        base = tl.load(x, valid, 0)
        direction = tl.zeros_like(base)
        for k in range(2 * slots + 1):
            share = tl.load(search + SHARES + k)
            direction += tl.load(rows + k * cells, valid & (share != 0), 0) * share
        direction = finite_or(direction, 0)
        tl.store(slot, direction, valid)
        tl.store(slot + steps, tl.load(rows + 2 * steps, valid), valid)
        tl.store(slot + gradients, tl.load(rows + gradients + steps, valid), valid)
        tl.store(start, base, valid)
    else:
        base = tl.load(start, valid, 0)
        direction = tl.load(slot, valid, 0)
    tl.store(x, finite_or(base + direction * tl.load(search + LENGTH), base), valid)
