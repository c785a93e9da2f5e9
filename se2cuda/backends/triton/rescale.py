"""The pointwise half of a scaling iteration in one launch; `Rescaling` states the formula."""

import triton.language as tl

from se2cuda.backends.triton.forms import INF, at_most, clamp, exp, from_bits

# What the target holds: masses with a factor, logs, or logs that become the members' mean first.
MASSES, LOGS, SHARED = map(tl.constexpr, range(3))
MEMBERS = tl.constexpr(4)


def rescale(
    log_scaling,  # [problems, members, cells]
    log_smoothed,
    target,
    by_member,  # [problems, members]: the factors, or the weights of the mean
    omegas,  # [problems]
    defect,
    error,  # [problems, members, parts]
    first_program,
    members,
    cells: tl.int64,
    problem_stride: tl.int64,
    member_stride: tl.int64,
    span,  # members for each program; all of them if the target is shared
    kind,
    keep_defect,
    omega_bits: tl.int64,  # for all problems; NaN if each has its own
    PART: tl.constexpr,
):
    program = first_program.to(tl.int64) + tl.program_id(0)
    parts, groups = tl.cdiv(cells, PART), tl.cdiv(members, span)
    part, problem = program % parts, program // parts // groups
    start = program // parts % groups * span
    stop = tl.minimum(start + span, members)
    cell = part * PART + tl.arange(0, PART)[None, :]
    targets = target + problem * problem_stride + cell

    centre = tl.zeros((1, PART), log_scaling.dtype.element_ty)
    if kind == SHARED:
        sums = tl.zeros((MEMBERS, PART), centre.dtype)
        for first in range(start, stop, MEMBERS):
            member = first + tl.arange(0, MEMBERS)[:, None]
            row = problem * members + member
            smoothed = tl.load(
                log_smoothed + row * cells + cell, (member < stop) & (cell < cells), 0
            )
            sums += smoothed * tl.load(by_member + row, member < stop, 0)
        mean = tl.sum(sums, 0, keep_dims=True)
        found = tl.abs(mean) < INF
        centre = tl.where(found, mean, tl.load(targets, ~found & (cell < cells), 0))
        tl.store(targets, mean, found & (cell < cells))

    omega = from_bits(omega_bits).to(centre.dtype)
    overshoot = tl.where(omega == omega, omega, tl.load(omegas + problem, omega != omega, 1)) - 1
    for first in range(start, stop, MEMBERS):
        member = first + tl.arange(0, MEMBERS)[:, None]
        row, valid = problem * members + member, (member < stop) & (cell < cells)
        scaling = tl.load(log_scaling + row * cells + cell, valid, 0)
        smoothed = tl.load(log_smoothed + row * cells + cell, valid, 0)
        given = centre + tl.load(targets + member * member_stride, valid & (kind != SHARED), 0)
        if kind == MASSES:
            factor = tl.load(by_member + row, member < stop, 1)
            # Subnormal masses are scaled up first, in case the logarithm flushes them.
            small = given < 1e-30
            log_mass = tl.log(tl.where(small, given * 2.0**64, given))
            shift = tl.log(tl.where(small, 2.0**-64, 1).to(given.dtype))
            mass, log_target = given * factor, log_mass + shift + tl.log(factor)
        else:
            mass, log_target = exp(at_most(given, 60)), given
        wanted, reached = log_target != -INF, smoothed != -INF
        lacking = mass - exp(at_most(scaling + smoothed, 60))
        tl.store(
            defect + row * cells + cell, tl.where(reached, lacking, 0), valid & (keep_defect != 0)
        )
        gap = tl.where(valid, tl.where(wanted & ~reached, INF, tl.abs(lacking)), 0)
        tl.store(error + row * parts + part, tl.sum(gap, 1, keep_dims=True), member < stop)
        balanced = log_target - smoothed
        extra = clamp(overshoot * tl.minimum(balanced - scaling, 1e30), -1, 1)
        stepped = tl.where(wanted, tl.where(reached, balanced + extra, scaling), -INF)
        tl.store(log_scaling + row * cells + cell, stepped, valid)
