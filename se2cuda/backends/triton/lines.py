"""output[c, v] = sum over rows r of exp(gain - distance(v, r)^2) input[r, c], or that in logs.

A program takes 16 outputs of 16 lines, and the rows 16 at a time. In logs it skips those that
stay far under the largest term.
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.forms import INF, exp, from_bits, lowest


@triton.jit
def _place(index, count, step):
    """Return a place from the middle as an exact head and a tail, which subtract without loss."""
    centred, head = (2 * index - count + 1).to(tl.float64) / 2, step.to(tl.float32).to(tl.float64)
    return centred * head, centred * (step - head)


@triton.jit
def _load(lines, rows, columns, first, own_head, own_tail, step, filler):
    """Return the values [rows, lines] of 16 rows, and their costs [outputs, rows]."""
    r = first + tl.arange(0, 16)
    values = tl.load(lines + r[:, None].to(tl.int64) * columns, r[:, None] < rows, filler)
    head, tail = _place(r[None, :], rows, step)
    distance = ((head - own_head) + (tail - own_tail)).to(values.dtype)
    return values, distance * distance


def line_pass(
    field,  # [planes, rows, columns]
    output,  # [planes, columns, outputs]
    first_program,
    rows,
    columns,
    outputs,
    input_step_bits: tl.int64,
    output_step_bits: tl.int64,
    gain_bits: tl.int64,
    depth: tl.float32,
    negligible: tl.float32,  # all terms this far under the largest add up to less than its rounding
    IN_LOGS: tl.constexpr,
):
    program = first_program.to(tl.int64) + tl.program_id(0)
    groups, strips = tl.cdiv(outputs, 16), tl.cdiv(columns, 16)
    plane = program // groups // strips
    v = program % groups * 16 + tl.arange(0, 16)[:, None]
    c = program // groups % strips * 16 + tl.arange(0, 16)[None, :]
    lines = field + plane * rows * columns + tl.minimum(c, columns - 1)
    step, gain = from_bits(input_step_bits), from_bits(gain_bits).to(field.dtype.element_ty)
    head, tail = _place(tl.minimum(v, outputs - 1), outputs, from_bits(output_step_bits))
    from_first_row = head + tail + (rows - 1) * step / 2
    reach, spacing = tl.sqrt(tl.cast(depth, tl.float64)) * 1.001, tl.maximum(step, 1e-30)
    first = tl.minimum(tl.maximum((tl.min(from_first_row) - reach) / spacing, 0), rows).to(tl.int32)
    end = tl.maximum(tl.minimum((tl.max(from_first_row) + reach) / spacing + 2, rows), 0).to(
        tl.int32
    )

    total = tl.zeros((16, 16), gain.dtype)
    if IN_LOGS:
        best, poison = total + lowest(gain), tl.zeros((1, 16), gain.dtype)
        for start in range(first, end, 16):
            values, costs = _load(lines, rows, columns, start, head, tail, step, -INF)
            poison += tl.sum(tl.where(values < INF, 0, values), 0, keep_dims=True)
            terms = values[None, :, :] - tl.where(costs > depth, INF, costs)[:, :, None]
            best = tl.maximum(best, tl.max(terms, 1))
        for start in range(first, end, 16):
            values, costs = _load(lines, rows, columns, start, head, tail, step, -INF)
            terms = values[None, :, :] - tl.where(costs > depth, INF, costs)[:, :, None]
            terms = tl.minimum(terms - best[:, None, :], 0)
            if not tl.max(terms) < -negligible:
                total += tl.sum(exp(terms), 1)
        total = tl.where(poison == 0, best + (tl.log(total) + gain), poison)
    else:
        factor = exp(gain)
        for start in range(first, end, 16):
            values, costs = _load(lines, rows, columns, start, head, tail, step, 0)
            weights = tl.where(costs > depth, 0, exp(-costs) * factor)
            if values.dtype == tl.float32:
                total += tl.dot(weights, values, input_precision="ieee")
            else:
                total += tl.sum(weights.T[:, :, None] * values[:, None, :], 0)
    tl.store(output + (plane * columns + c) * outputs + v, total, (c < columns) & (v < outputs))
