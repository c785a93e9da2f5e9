"""`PoseSum`. One launch cuts the inputs into tiles of 16 poses, each with a box and a peak.

In the second, a program owns 16 outputs. It starts at the tile that seems best, which puts a floor
under its sums. It then bounds a run of boxes at a time, and takes them from the highest bound down,
until none rises over the lowest floor.
"""

import math

import triton
import triton.language as tl

from se2cuda.backends.triton.forms import INF, PI, constant, exp, from_bits, lowest, sin_pi

TILE, RUN = tl.constexpr(16), tl.constexpr(64)
ROWS = tl.constexpr(6)  # of a tile: x, y, the heading, its half's cosine and sine, and the log
BOX_ROWS = tl.constexpr(7)  # the middle of a box, half of its sides, and its peak
TURN = tl.constexpr(2 * math.pi)


@triton.jit
def _load_poses(poses, place, is_present):
    x, y = tl.load(poses + 3 * place, is_present, 0), tl.load(poses + 3 * place + 1, is_present, 0)
    given = tl.load(poses + 3 * place + 2, is_present, 0).to(tl.float64)
    turns = given * constant(1 / TURN, given)
    whole = tl.where(tl.abs(given) <= constant(PI, given), 0, tl.floor(turns + 0.5))
    heading, turns = given - whole * constant(TURN, given), turns - whole
    cosine, sine = sin_pi(0.5 - tl.abs(turns)), sin_pi(turns)
    return x, y, heading.to(x.dtype), cosine.to(x.dtype), sine.to(x.dtype)


@triton.jit
def _interval(values, is_present):
    """Return its middle and half of its length, which rounding cannot have shortened."""
    low, high = (
        tl.min(tl.where(is_present, values, INF)),
        tl.max(tl.where(is_present, values, -INF)),
    )
    slack = constant(2.0**-21 if values.dtype == tl.float32 else 2.0**-50, values)
    half = high * 0.5 - low * 0.5 + slack * tl.maximum(high, -low)
    return tl.where(low <= high, low * 0.5 + high * 0.5, 0), tl.where(low <= high, half, 0)


@triton.jit
def _angle_between(heading, other):
    angle = tl.abs(heading - other)
    return tl.minimum(angle, constant(TURN, angle) - angle)


@triton.jit
def _bound(boxes, tiles, tile, x, y, heading, half_x, half_y, half_heading, flattest, turn, spread):
    """Return a bound on the terms from some tiles to a box. With spread = 0, those are points."""
    box, valid = boxes + tile, tile < tiles
    gap_x = tl.abs(tl.load(box, valid, 0) - x) - spread * (
        tl.load(box + 3 * tiles, valid, 0) + half_x
    )
    gap_y = tl.abs(tl.load(box + tiles, valid, 0) - y) - spread * (
        tl.load(box + 4 * tiles, valid, 0) + half_y
    )
    angle = _angle_between(tl.load(box + 2 * tiles, valid, 0), heading)
    angle = tl.maximum(angle - spread * (tl.load(box + 5 * tiles, valid, 0) + half_heading), 0)
    gap_x, gap_y = tl.maximum(gap_x, 0), tl.maximum(gap_y, 0)
    cost = (gap_x * gap_x + gap_y * gap_y) * flattest + angle * angle * turn
    return tl.load(box + 6 * tiles, valid, -INF) - cost


def tile_poses(
    inputs,  # [plans, tiles, ROWS, TILE]
    boxes,  # [plans, BOX_ROWS, tiles]
    logs,
    others,
    first_program,
    members,
    count,
    logs_problem: tl.int64,
    logs_member: tl.int64,
    others_problem: tl.int64,
    others_member: tl.int64,
):
    program, tiles = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(count, TILE)
    plan, tile, lane = program // tiles, program % tiles, tl.arange(0, TILE)
    problem, member, place = plan // members, plan % members, tile * TILE + lane
    log = tl.load(logs + problem * logs_problem + member * logs_member + place, place < count, -INF)
    own, is_present = others + problem * others_problem + member * others_member, log != -INF
    x, y, heading, cosine, sine = _load_poses(own, place, is_present)
    rows, box = inputs + program * (ROWS * TILE) + lane, boxes + plan * BOX_ROWS * tiles + tile
    for k in tl.static_range(ROWS):
        row = (
            x
            if k == 0
            else y
            if k == 1
            else heading
            if k == 2
            else cosine
            if k == 3
            else sine
            if k == 4
            else log
        )
        tl.store(rows + k * TILE, row)
        if k < 3:
            middle, half = _interval(row, is_present)
            tl.store(box + k * tiles, middle)
            tl.store(box + (3 + k) * tiles, half)
    tl.store(box + 6 * tiles, tl.max(log))


@triton.jit
def _moments(dx, dy, turned, angle, cosine, sine, u, v, along, across, turn):
    """Return those of `Move.moments` along a new first axis, padded to 16."""
    half_turn, forwards = constant(PI, dx), tl.where(turned < 0, -angle, angle)
    short = tl.where(
        tl.abs(turned) < half_turn, forwards, tl.where(tl.abs(turned) > half_turn, -forwards, 0)
    )
    pull_u, pull_v, k = u * along, v * across, tl.arange(0, 16)[:, None, None]
    found = tl.where(k == 0, dx[None], tl.where(k == 1, dy[None], short[None]))
    found = tl.where(k == 3, (2 * (pull_v * sine - pull_u * cosine))[None], found)
    found = tl.where(k == 4, (-2 * (pull_u * sine + pull_v * cosine))[None], found)
    found = tl.where(k == 5, (pull_u * v - pull_v * u - 2 * turn * short)[None], found)
    found = tl.where(k == 6, (u * u)[None], tl.where(k == 7, (v * v)[None], found))
    return tl.where(k == 8, (angle * angle)[None], found)


def pose_sum(
    output,
    means,
    poses,
    wanted,
    resting,
    inputs,  # these two from `tile_poses`
    boxes,
    first_program,
    members,
    count,
    tiles,
    along_bits: tl.int64,  # these three are squares
    across_bits: tl.int64,
    turn_bits: tl.int64,
    depth: tl.float32,
    has_wanted,
    has_resting,
    output_problem: tl.int64,
    output_member: tl.int64,
    means_problem: tl.int64,
    means_member: tl.int64,
    poses_problem: tl.int64,
    poses_member: tl.int64,
    wanted_problem: tl.int64,
    wanted_member: tl.int64,
    resting_problem: tl.int64,
    MEANS: tl.constexpr,
):
    program, own_tiles = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(count, TILE)
    plan, place = program // own_tiles, program % own_tiles * TILE + tl.arange(0, TILE)
    problem, member, valid = plan // members, plan % members, place < count
    if tl.load(resting + problem * resting_problem, has_resting != 0, 0) != 0:
        return
    flags = wanted + problem * wanted_problem + member * wanted_member + place
    is_wanted = valid & (tl.load(flags, valid & (has_wanted != 0), 1) != 0)
    own = poses + problem * poses_problem + member * poses_member
    x, y, heading, cosine, sine = _load_poses(own, place, is_wanted)
    middle_x, half_x = _interval(x, is_wanted)
    middle_y, half_y = _interval(y, is_wanted)
    middle, half = _interval(heading, is_wanted)
    along, across = from_bits(along_bits).to(x.dtype), from_bits(across_bits).to(x.dtype)
    turn, flattest = from_bits(turn_bits).to(x.dtype), tl.minimum(along, across)
    own_boxes, run = boxes + plan * BOX_ROWS * tiles, tl.arange(0, RUN)

    best, seeds = tl.full((RUN,), -INF, x.dtype), run * 0
    for first in range(0, tiles, RUN):
        likely = _bound(
            own_boxes, tiles, first + run, middle_x, middle_y, middle, 0, 0, 0, flattest, turn, 0
        )
        best, seeds = tl.maximum(best, likely), tl.where(likely > best, first + run, seeds)
    seed = tl.max(tl.where(best == tl.max(best), seeds, 0))

    top, scaled = tl.zeros_like(x) + lowest(x), tl.zeros((TILE, TILE), x.dtype)
    sums = tl.zeros((16 if MEANS else 1, TILE), x.dtype)
    # One loop for the seed and for all runs, so that the long code of the sum exists once.
    first, tile, bounds = -RUN, seed, tl.full((RUN,), -INF, x.dtype)
    while tile >= 0:
        rows = inputs + (plan * tiles + tile) * (ROWS * TILE) + tl.arange(0, TILE)[None, :]
        dx, dy = tl.load(rows) - x[:, None], tl.load(rows + TILE) - y[:, None]
        other, c, s = tl.load(rows + 2 * TILE), tl.load(rows + 3 * TILE), tl.load(rows + 4 * TILE)
        c, s = cosine[:, None] * c - sine[:, None] * s, sine[:, None] * c + cosine[:, None] * s
        u, v, angle = dx * c + dy * s, dy * c - dx * s, _angle_between(heading[:, None], other)
        terms = tl.load(rows + 5 * TILE) - (u * u * along + v * v * across + angle * angle * turn)
        highest = tl.maximum(top, tl.max(terms, 1))
        lowering, shares, top = exp(top - highest), exp(terms - highest[:, None]), highest
        scaled = scaled * lowering[:, None] + shares
        if MEANS:
            turned = other - heading[:, None]
            moments = _moments(dx, dy, turned, angle, c, s, u, v, along, across, turn)
            sums = sums * lowering[None, :] + tl.sum(moments * shares[None], 2)

        floor, most = tl.min(tl.where(is_wanted, top - depth, INF)), tl.max(bounds)
        while (first + RUN < tiles) & ~(most > floor):
            first += RUN
            bounds = _bound(
                own_boxes,
                tiles,
                first + run,
                middle_x,
                middle_y,
                middle,
                half_x,
                half_y,
                half,
                flattest,
                turn,
                1,
            )
            bounds = tl.where(first + run == seed, -INF, bounds)
            most = tl.max(bounds)
        tile = tl.max(tl.where((bounds == most) & (most > floor), first + run, -1))
        bounds = tl.where(first + run == tile, -INF, bounds)

    total = tl.sum(scaled, 1)
    found = tl.where(is_wanted, top + tl.log(total), -INF)
    tl.store(output + problem * output_problem + member * output_member + place, found, valid)
    if MEANS:
        k, own_means = (
            tl.arange(0, 16)[:, None],
            means + problem * means_problem + member * means_member,
        )
        mean = tl.where((is_wanted & (total > 0))[None, :], sums / total[None, :], 0)
        tl.store(
            own_means + k.to(tl.int64) * count + place[None, :], mean, (k < 9) & valid[None, :]
        )
