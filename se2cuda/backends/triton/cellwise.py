"""`Cellwise`, with the twins of backends/formulas.py, which says what each formula is for.

A program takes a part of the cells of one plan, or of a run of members if it reduces them. One
kernel holds all formulas: the choice is the same for a whole launch, and memory sets the pace.
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.forms import INF, at_least, at_most, constant, exp, from_bits, lowest

SAME, PRODUCT, LOGARITHM, AFFINE, DIFFERENCE, KEPT, MASSES = map(tl.constexpr, range(7))
MOMENT, ABSOLUTE_MOMENT, SCALING, PLAIN_STEP, PENALISED_MASSES = map(tl.constexpr, range(7, 12))
DEFECT, MASS_ERROR, PUSHED, COUNTED, WEIGHTED_EXP, WEIGHTED_EXPM1 = map(tl.constexpr, range(12, 18))
LOG_MEAN, CAPPED, POROUS, LOWERED_EXP, RAISED_LOG = map(tl.constexpr, range(18, 23))
LOG_SHARE, FLOORED, IS_WITHIN, POTENTIAL = map(tl.constexpr, range(23, 27))
# How an argument varies. A constant comes as the bits of a double, in place of the first stride.
CONSTANT, BY_PLAN, BY_CELL = map(tl.constexpr, range(3))
STORES, REDUCES_MEMBERS, REDUCES_CELLS = map(tl.constexpr, range(3))


@triton.jit
def finite_or(x, other):
    return tl.where(tl.abs(x) < INF, x, other)


@triton.jit
def _log(x):
    """Return log x. Subnormals are scaled up first, in case the logarithm flushes them."""
    small = x < 1e-30
    shift = tl.where(small, constant(44.3614195558365, x), 0)
    return tl.log(tl.where(small, x * 2.0**64, x)) - shift


@triton.jit
def _least_log(like):
    return constant(-87 if like.dtype == tl.float32 else -708, like)


@triton.jit
def _bounded_exp(x):
    return tl.where(x > _least_log(x), exp(at_most(x, 60)), 0)


@triton.jit
def scaling(measure, log_factor, logs, power):
    return finite_or(_log(measure) + log_factor + logs * power, -INF)


@triton.jit
def _counted(logs, power, weight):
    return tl.where(weight > 0, logs * power, -INF)


@triton.jit
def _expm1(x):
    series = tl.zeros_like(x) + 1
    for k in tl.static_range(8 if x.dtype == tl.float32 else 15, 1, -1):
        series = 1 + series * x * constant(1 / k, x)
    return tl.where(tl.abs(x) < 0.5, x * series, _bounded_exp(x) - 1)


@triton.jit
def _porous(log_mass, power, offset, log_volume):
    t = at_least(offset + power * (log_mass - log_volume), -80)
    log_w = tl.where(t < -5, t, tl.log(tl.where(t < 20, tl.log(1 + _bounded_exp(t)), t)))
    for _ in range(3 if t.dtype == tl.float32 else 5):
        w = exp(log_w)
        log_w -= (w + log_w - t) / (w + 1)
    return tl.where(log_w < 0, log_mass - exp(log_w) / power, log_volume + (log_w - offset) / power)


@triton.jit
def _evaluate(formula, a, b, c, d, e):
    value = a
    if formula == PRODUCT:
        value = a * b
    if formula == LOGARITHM:
        value = _log(a)
    if formula == AFFINE:
        value = a * b + c * d + e
    if formula == DIFFERENCE:
        value = finite_or((a - b) * c, 0)
    if formula == KEPT:
        value = tl.where(c > 0, b, a)
    if formula == IS_WITHIN:
        value = tl.where((a > b) | ~(a < INF), tl.zeros_like(a), 1)
    if formula == MASSES:
        value = _bounded_exp(a + b * c) * d
    if formula == MOMENT:
        value = finite_or(a, 0) * b
    if formula == ABSOLUTE_MOMENT:
        value = tl.abs(finite_or(a, 0) * b)
    if formula == SCALING:
        value = scaling(a, b, c, d)
    if formula == POTENTIAL:
        value = tl.where(a == -INF, d, (a - _log(b)) * c)
    if formula == PLAIN_STEP:
        value = finite_or(((c - b) * d - a) * e, 0)
    if formula == PENALISED_MASSES:
        value = tl.where(d > -INF, _bounded_exp(a + b * c), 0)
    if formula == DEFECT:
        value = finite_or((a - _bounded_exp(b + c) / d) * e, 0)
        value = tl.where(tl.abs(value) < constant(1e-25, a), 0, value)
    if formula == MASS_ERROR:
        value = a + tl.abs(b - 1) * c
    if formula == PUSHED:
        tiny = constant(2.0**-126 if a.dtype == tl.float32 else 2.0**-1022, a)
        value = a + b / (c * d * e + tl.abs(b) + tiny)
    if formula == COUNTED:
        value = _counted(a, b, c)
    if formula == WEIGHTED_EXP:
        value = c * _bounded_exp(_counted(a, b, c) - d)
    if formula == WEIGHTED_EXPM1:
        value = c * _expm1(_counted(a, b, c) - d)
    if formula == LOG_MEAN:  # the log of the rounded 1 + b, and the first term of what that lost
        value = tl.where(c > 0.5, 1 + b, c)
        value = (a + (_log(value) + tl.where(c > 0.5, (b - (value - 1)) / value, 0))) * d
    if formula == CAPPED:
        value = at_most(a, b)
    if formula == FLOORED:
        value = tl.where(a < b, b, a)
    if formula == POROUS:
        value = _porous(a, b, c, d)
    if formula == LOWERED_EXP:
        value = exp(at_least(a - (at_least(b, lowest(b)) - c), _least_log(a)))
        value = tl.where(value < d, 0, value)
    if formula == RAISED_LOG:
        value = tl.where(a < d, -INF, _log(a) + (at_least(b, lowest(b)) - c))
    if formula == LOG_SHARE:
        value = _log(a) - _log(b) + c
        value = tl.where(value < INF, value, 0)
    return value


@triton.jit
def _argument(data, problem_stride, member_stride, kinds, problem, member, cell, valid):
    """Load one argument of a formula, whose kind is in the last two bits of `kinds`."""
    place = problem * problem_stride + member * member_stride + cell * (kinds % 4 == BY_CELL)
    is_constant = kinds % 4 == CONSTANT
    value = tl.load(data + tl.where(is_constant, 0, place), valid & ~is_constant, 1)
    return tl.where(is_constant, from_bits(problem_stride).to(value.dtype), value)


def cellwise(
    output,  # has a cell for each part of the cells, or a member for each run, if it reduces those
    a,
    b,
    c,
    d,
    e,
    first_program,
    formula,
    kinds,
    mode,
    highest,
    members,
    span,  # the members in a run
    cells: tl.int64,
    problem_stride: tl.int64,
    member_stride: tl.int64,
    a_problem: tl.int64,
    a_member: tl.int64,
    b_problem: tl.int64,
    b_member: tl.int64,
    c_problem: tl.int64,
    c_member: tl.int64,
    d_problem: tl.int64,
    d_member: tl.int64,
    e_problem: tl.int64,
    e_member: tl.int64,
    CELLS: tl.constexpr,
):
    program, parts = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(cells, CELLS)
    runs = tl.maximum(tl.cdiv(members, span), 1)
    part, run, problem = program % parts, program // parts % runs, program // parts // runs
    cell = part * CELLS + tl.arange(0, CELLS)
    valid, neutral = cell < cells, tl.where(highest != 0, -INF, 0.0).to(output.dtype.element_ty)
    total = tl.zeros((CELLS,), neutral.dtype) + neutral
    for member in range(run * span, tl.minimum(run * span + span, members)):
        value = _evaluate(
            formula,
            _argument(a, a_problem, a_member, kinds, problem, member, cell, valid),
            _argument(b, b_problem, b_member, kinds >> 2, problem, member, cell, valid),
            _argument(c, c_problem, c_member, kinds >> 4, problem, member, cell, valid),
            _argument(d, d_problem, d_member, kinds >> 6, problem, member, cell, valid),
            _argument(e, e_problem, e_member, kinds >> 8, problem, member, cell, valid),
        )
        total = tl.where(highest != 0, tl.where(value > total, value, total), total + value)
    plan = output + problem * problem_stride + run * member_stride
    if mode == REDUCES_CELLS:
        total = tl.where(valid, total, neutral)
        tl.store(plan + part, tl.where(highest != 0, tl.max(total), tl.sum(total)))
    else:
        tl.store(plan + cell, total, valid)
