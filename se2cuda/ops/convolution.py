"""The linear group convolution with a bank of filters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._operators import Operator, Saved, total
from se2cuda.ops.operands import as_batch, check, check_bank, like_field


def _group_conv(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """Return output[c, j + t, y + a, x + b] = sum of bank[c, j, t, a, b] field[c, j, y, x].

    t, a and b count from the middle of their axes. A bank of one channel serves all.
    """
    check(field=field, bank=bank)
    check_bank(field, bank.shape)
    convolve = backends.load(backend, field.device).convolve
    return convolve(as_batch(field), bank.resolve_neg().contiguous()).view(field.shape)


def reversed_taps(bank: Tensor) -> Tensor:
    """Return the bank in which each tap is seen from its other end."""
    slices, turns = bank.shape[1:3]
    steps = torch.arange(turns, device=bank.device)
    sources = (torch.arange(slices, device=bank.device)[:, None] + steps - turns // 2) % slices
    return bank.flip(2, 3, 4)[:, sources, steps]


def _group_conv_adjoint(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """Apply the transpose of `group_conv` to the field."""
    check(field=field, bank=bank)
    check_bank(field, bank.shape)
    return _group_conv(field, reversed_taps(bank), backend)


def _group_conv_bank_gradient(
    field: Tensor, cotangent: Tensor, shape: Sequence[int], backend: str
) -> Tensor:
    """Return the gradient of <cotangent, group_conv(field, bank)> by a bank of this shape."""
    check(field=field, cotangent=cotangent)
    check_bank(field, shape)
    if field.shape != cotangent.shape:
        raise ValueError("field and cotangent must have one shape")
    gradient = backends.load(backend, field.device).bank_gradient
    return gradient(as_batch(field), as_batch(cotangent), tuple(shape))


def _bilinear(
    schema: str,
    kernel: Callable[..., Tensor],
    by_first: Callable[..., Tensor],
    by_second: Callable[..., Tensor],
    fake: Callable[..., Tensor] = like_field,
    fields: Sequence[int] = (0,),
) -> Operator:
    """Define an operator that is linear in both operands.

    Each gradient is a function of the cotangent, both operands and the backend.
    """

    def backward(saved: Saved, grad: Tensor) -> list[Tensor | None]:
        operands = grad, *saved.inputs[:2], saved.inputs[-1]
        rules = zip((by_first, by_second), saved.wanted, strict=False)
        return [rule(*operands) if wanted else None for rule, wanted in rules]

    def jvp(saved: Saved, *tangents: Any) -> Tensor:
        first, second, *others = saved.inputs
        pairs = (tangents[0], second), (first, tangents[1])
        return total(
            *(operator(x, y, *others) for x, y in pairs if x is not None and y is not None)
        )

    operator: Operator = Operator(
        schema, kernel, fake=fake, fields=fields, backward=backward, jvp=jvp, kept_inputs=(0, 1)
    )
    return operator


group_conv: Operator = _bilinear(
    "group_conv(Tensor field, Tensor bank, str backend) -> Tensor",
    _group_conv,
    lambda grad, field, bank, backend: group_conv_adjoint(grad, bank, backend),
    lambda grad, field, bank, backend: group_conv_bank_gradient(
        field, grad, list(bank.shape), backend
    ),
)
group_conv_adjoint: Operator = _bilinear(
    "group_conv_adjoint(Tensor field, Tensor bank, str backend) -> Tensor",
    _group_conv_adjoint,
    lambda grad, field, bank, backend: group_conv(grad, bank, backend),
    lambda grad, field, bank, backend: group_conv_bank_gradient(
        grad, field, list(bank.shape), backend
    ),
)
group_conv_bank_gradient: Operator = _bilinear(
    "group_conv_bank_gradient(Tensor field, Tensor cotangent, SymInt[] shape, str backend)"
    " -> Tensor",
    _group_conv_bank_gradient,
    lambda grad, field, cotangent, backend: group_conv_adjoint(cotangent, grad, backend),
    lambda grad, field, cotangent, backend: group_conv(field, grad, backend),
    fake=lambda field, _, shape, backend: field.new_empty(shape),
    fields=(),  # it sums over the batch
)
