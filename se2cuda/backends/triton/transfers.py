"""`Restriction` and `Prolongation`. A program gathers a strip of one output field."""

import triton
import triton.language as tl

from se2cuda.backends.triton.cellwise import finite_or


@triton.jit
def _strip(first_program, cells, CELLS: tl.constexpr):
    """Return the program's field, and its cells."""
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(cells, CELLS)
    return program // strips, program % strips * CELLS + tl.arange(0, CELLS)


@triton.jit
def _field(fields, plan, members, problem_stride, member_stride):
    return fields + plan // members * problem_stride + plan % members * member_stride


@triton.jit
def _gathered(coarse, tap, size, coarse_size, pools):
    """Return one of the four fine cells that a coarse one gathers, and its share."""
    joined = tl.where(pools != 0, 4, tl.where(size == coarse_size, 1, 2))
    cell = joined * coarse + tl.where(joined == 2, tap - 1, tap)
    if_odd = tl.where(tap == 1, 1.0, tl.where(tap == 3, 0.0, 0.5))
    if_even = tl.where(tap % 3 == 0, 0.25, tl.where((cell == 0) | (cell == size - 1), 1.0, 0.75))
    if_halved = tl.where(size % 2 == 1, if_odd, if_even)
    share = tl.where(joined == 2, if_halved, tl.where(tap < joined, 1.0, 0.0))
    return cell, tl.where((cell >= 0) & (cell < size), share, 0.0)


def restriction(
    output,
    fine,
    first_program,
    members,
    output_problem: tl.int64,
    output_member: tl.int64,
    fine_problem: tl.int64,
    fine_member: tl.int64,
    slices,
    height,
    width,
    fine_height,
    fine_width,
    pools,
    CELLS: tl.constexpr,
):
    cells = slices.to(tl.int64) * height * width
    plan, cell = _strip(first_program, cells, CELLS)
    y, x = (cell // width % height).to(tl.int32), (cell % width).to(tl.int32)
    source = _field(fine, plan, members, fine_problem, fine_member)
    source += cell // width // height * fine_height * fine_width
    total = tl.zeros((CELLS,), output.dtype.element_ty)
    for down in range(4):
        row, row_share = _gathered(y, down, fine_height, height, pools)
        for across in range(4):
            column, share = _gathered(x, across, fine_width, width, pools)
            share *= row_share
            place = source + row.to(tl.int64) * fine_width + column
            total += share * tl.load(place, (cell < cells) & (share != 0), 0)
    tl.store(
        _field(output, plan, members, output_problem, output_member) + cell, total, cell < cells
    )


@triton.jit
def _between(fine, size, coarse_size, extrapolates):
    """Return the two coarse cells of a fine one, and the pull of the second."""
    own, last, side = fine // 2, (size - 1) // 2, 2 * (fine % 2) - 1
    inside = (own + side >= 0) & (own + side <= last)
    other = tl.where(inside, own + side, tl.where(last > 0, own - side, own))
    pull = tl.where(inside, 0.25, tl.where(extrapolates != 0, -0.25, 0.0))
    other = tl.where(size % 2 == 1, (fine + 1) // 2, other)
    return (
        tl.where(size == coarse_size, fine, own),
        tl.where(size == coarse_size, fine, other),
        pull,
    )


@triton.jit
def _blend(own, other, pull, size):
    return tl.where(size % 2 == 1, (own + other) * 0.5, own + finite_or((other - own) * pull, 0))


def prolongation(
    output,
    coarse,
    first_program,
    members,
    output_problem: tl.int64,
    output_member: tl.int64,
    coarse_problem: tl.int64,
    coarse_member: tl.int64,
    slices,
    height,
    width,
    rows,
    pitch,
    extrapolates,
    adds,
    CELLS: tl.constexpr,
):
    cells = slices.to(tl.int64) * height * width
    plan, cell = _strip(first_program, cells, CELLS)
    y, other_y, pull_y = _between((cell // width % height).to(tl.int32), height, rows, extrapolates)
    x, other_x, pull_x = _between((cell % width).to(tl.int32), width, pitch, extrapolates)
    source, valid = _field(coarse, plan, members, coarse_problem, coarse_member), cell < cells
    row = source + (cell // width // height * rows + y) * pitch
    own = _blend(tl.load(row + x, valid, 0), tl.load(row + other_x, valid, 0), pull_x, width)
    row += (other_y - y) * pitch
    other = _blend(tl.load(row + x, valid, 0), tl.load(row + other_x, valid, 0), pull_x, width)
    target = _field(output, plan, members, output_problem, output_member) + cell
    earlier = tl.load(target, valid & (adds != 0), 0)
    tl.store(target, earlier + _blend(own, other, pull_y, height), valid)
