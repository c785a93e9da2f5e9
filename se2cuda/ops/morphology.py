"""The min-plus group convolution.

Each output is one cell plus one weight. Its derivatives only follow that winning tap, so they are
linear maps that the winners fix: two native sums, and their transposes, which are plain gathers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import check_devices
from se2cuda._operators import Operator, Saved, total
from se2cuda._transforms import outside_the_graph, plain_modes
from se2cuda.backends.interface import NO_TAP
from se2cuda.ops.operands import as_batch, check, check_bank, is_watched, like_field


def _minima(
    field: Tensor, bank: Tensor, dilate: bool, backend: str, winners: Tensor | None = None
) -> Tensor:
    check(field=field, bank=bank)
    check_bank(field, bank.shape)
    kernel = backends.load(backend, field.device).min_plus
    batch = as_batch(field)
    kept = None if winners is None else winners.view(batch.shape)
    return kernel(batch, bank.resolve_neg().contiguous(), dilate, kept).view(field.shape)


def _new_winners(field: Tensor) -> Tensor:
    return field.new_empty(field.shape, dtype=torch.int32)


def _group_min_plus(
    field: Tensor, bank: Tensor, dilate: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """Return output[c, i, y, x] = min of field[c, i + t, y + a, x + b] + bank[c, i, t, a, b].

    t, a and b count from the middle of their axes. With dilate it is the max of field - bank.
    Also returns the place in its filter of each winning tap.
    """
    winners = _new_winners(field)
    return _minima(field, bank, dilate, backend, winners), winners


def _winning_cells(field: Tensor, winners: Tensor, shape: Sequence[int]) -> Tensor:
    (turns, rows, columns), (slices, height, width) = shape[2:], field.shape[-3:]
    i, y, x = (torch.arange(size, device=field.device) for size in (slices, height, width))
    taps = winners.long()
    source = (i[:, None, None] + taps // (rows * columns) - turns // 2) % slices
    row = source * height + y[:, None] + taps // columns % rows - rows // 2
    places = (row * width + x + taps % columns - columns // 2).masked_fill(taps == NO_TAP, 0)
    cells = field.flatten(-3).gather(-1, places.flatten(-3)).view(winners.shape)
    return cells.masked_fill(taps == NO_TAP, 0)


def _winning_weights(bank: Tensor, winners: Tensor, shape: Sequence[int]) -> Tensor:
    filters = torch.arange(shape[0] * shape[1], device=bank.device).view(shape[0], -1, 1, 1)
    places = filters.squeeze(0) * math.prod(shape[2:]) + winners.clamp_min(0)
    return bank.flatten()[places].masked_fill(winners == NO_TAP, 0)


def _gradient(name: str, transpose: Callable[..., Tensor], **rules: Any) -> Operator:
    """Define the operator for a gradient of min-plus, from the name of a backend's method."""

    def kernel(cotangent: Tensor, winners: Tensor, shape: Sequence[int], backend: str) -> Tensor:
        check(cotangent=cotangent)
        check_bank(cotangent, shape)
        check_devices(cotangent=cotangent, winners=winners)
        if winners.shape != cotangent.shape or winners.dtype != torch.int32:
            raise ValueError("winners must be int32, in the shape of the cotangent")
        method = getattr(backends.load(backend, cotangent.device), name)
        found: Tensor = method(as_batch(winners), as_batch(cotangent), tuple(shape))
        return found.view(cotangent.shape) if found.dim() == 4 else found

    operator: Operator = Operator(
        f"_{name}(Tensor cotangent, Tensor winners, SymInt[] shape, str backend) -> Tensor",
        kernel,
        backward=lambda saved, grad: [transpose(grad, *saved.inputs[1:3])],
        jvp=lambda saved, tangent, *_: operator(tangent, *saved.inputs[1:]),
        kept_inputs=(1,),
        **rules,
    )
    return operator


input_gradient = _gradient(
    "min_plus_input_gradient", _winning_cells, fake=like_field, fields=(0, 1)
)
bank_gradient = _gradient(
    "min_plus_bank_gradient",
    _winning_weights,
    fake=lambda cotangent, _, shape, backend: cotangent.new_empty(shape),
    fields=(),  # it sums over the batch
)


def _backward(saved: Saved, grad: Tensor) -> list[Tensor | None]:
    _, bank, dilate, backend = saved.inputs
    operands = grad, saved.outputs[1], list(bank.shape), backend
    by_field = input_gradient(*operands) if saved.wanted[0] else None
    by_bank = bank_gradient(*operands) * (-1 if dilate else 1) if saved.wanted[1] else None
    return [by_field, by_bank]


def _jvp(saved: Saved, of_field: Any, of_bank: Any, *_: Any) -> Tensor:
    (_, bank, dilate, _), winners = saved.inputs, saved.outputs[1]
    return total(
        None if of_field is None else _winning_cells(of_field, winners, bank.shape),
        None
        if of_bank is None
        else _winning_weights(-of_bank if dilate else of_bank, winners, bank.shape),
    )


group_min_plus = Operator(
    "group_min_plus(Tensor field, Tensor bank, bool dilate, str backend) -> (Tensor, Tensor)",
    _group_min_plus,
    fake=lambda field, *_: (like_field(field), _new_winners(field)),
    fields=(0,),
    backward=_backward,
    jvp=_jvp,
    kept_inputs=(1,),
    kept_outputs=(1,),
)


def min_plus(field: Tensor, bank: Tensor, backend: str, *, dilate: bool) -> Tensor:
    """Return the values of `group_min_plus`, which are quicker if nothing needs the winners."""
    if is_watched(field) or is_watched(bank):
        found: Tensor = group_min_plus(field, bank, dilate, backend)[0]
        return found
    with plain_modes():
        return outside_the_graph(_minima)(field, bank, dilate, backend)
