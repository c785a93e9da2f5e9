"""The `torch.ops.se2cuda` operators, each with its fake and its autograd rule.

Fields are [..., N, H, W], float32 or float64, with any strides. `weights` is the metric over
sqrt(eps), per pixel and per radian. Every rule is written in these operators, so gradients of any
order work.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op

from se2cuda import backends
from se2cuda._inputs import check_devices
from se2cuda.backends import wide
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable, offsets


def _check(**tensors: Tensor) -> None:
    first = next(iter(tensors.values()))
    check_devices(**tensors)
    for name, tensor in tensors.items():
        if tensor.dtype not in (torch.float32, torch.float64) or tensor.dtype != first.dtype:
            raise TypeError(f"tensors must be all float32 or all float64; {name} is {tensor.dtype}")
        if tensor.dim() < 3 or 0 in tensor.shape[-3:]:
            raise ValueError(f"{name} must be [..., N, H, W], not {list(tensor.shape)}")


def as_batch(field: Tensor) -> Tensor:
    return field.resolve_neg().reshape(-1, *field.shape[-3:]).contiguous()


def _gibbs(
    field: Tensor, weights: Sequence[float], backend: str, depth: float, in_logs: bool
) -> Tensor:
    if len(weights) != 3 or not all(0 <= weight < math.inf for weight in weights):
        raise ValueError(f"weights must be three finite numbers, none negative, not {weights}")
    cost = HalfAngle(weights[0], weights[1], weights[2], field.shape[-3])
    return wide.gibbs(
        backends.load(backend, field.device), as_batch(field), cost, depth, in_logs
    ).view(field.shape)


def _like_field(field: Tensor, *_: Any) -> Tensor:
    return field.new_empty(field.shape)


def _apply(field: Tensor, weights: Sequence[float], backend: str) -> Tensor:
    """K field, without the taps that are under the rounding of the largest."""
    _check(field=field)
    depth = -math.log(torch.finfo(field.dtype).eps / 2)
    return _gibbs(field, weights, backend, depth, in_logs=False)


def _log_apply(field: Tensor, weights: Sequence[float], backend: str) -> Tensor:
    """log(K exp field), for the whole kernel."""
    _check(field=field)
    return _gibbs(field, weights, backend, math.inf, in_logs=True)


gibbs_apply = custom_op("se2cuda::gibbs_apply", _apply, mutates_args=())
gibbs_log_apply = custom_op("se2cuda::gibbs_log_apply", _log_apply, mutates_args=())

# If a release of torch lacks one of these, every call takes the dispatcher.
_WATCHERS = [
    getattr(torch._C, name, lambda: True)
    for name in (
        "_len_torch_dispatch_stack",
        "_are_functorch_transforms_active",
        "_is_tracing",
        "_is_torch_function_mode_enabled",
    )
]


def _is_watched(field: Tensor) -> bool:
    """Whether autograd, a tracer or a transform may need to see the operator."""
    if torch.compiler.is_compiling() or type(field) is not Tensor or field.is_meta:
        return True
    return field.requires_grad or any(watching() for watching in _WATCHERS)


def gibbs(field: Tensor, weights: Sequence[float], backend: str, *, in_logs: bool) -> Tensor:
    """`gibbs_apply` or `gibbs_log_apply`, past the dispatcher if nothing needs that.

    It costs as much as a small convolution, and seconds of imports on its first use.
    """
    if _is_watched(field):
        found: Tensor = (gibbs_log_apply if in_logs else gibbs_apply)(field, weights, backend)
        return found
    return (_log_apply if in_logs else _apply)(field, weights, backend)


@custom_op("se2cuda::gibbs_transport", mutates_args=())
def gibbs_transport(
    field: Tensor, log_left: Tensor, log_right: Tensor, weights: Sequence[float], backend: str
) -> Tensor:
    """exp(log_left) K (exp(log_right) field), for the whole kernel and a field of any sign."""
    return signed_transport(gibbs_log_apply, field, log_left, log_right, weights, backend)


@custom_op("se2cuda::table_log_apply", mutates_args=())
def table_log_apply(
    field: Tensor, costs: Tensor, floors: Tensor, steepest: float, backend: str
) -> Tensor:
    """log(K exp field), for the whole of a tabulated kernel; se2cuda.h gives the layout."""
    _check(field=field, costs=costs, floors=floors)
    slices, height, width = field.shape[-3:]
    planes = slices // 2 + 1, costs.shape[1]
    tiles = (offsets(-(-size // 4)) for size in (height, width))
    shapes = (*planes, offsets(height), offsets(width)), (*planes, 3, *tiles)
    if (costs.shape, floors.shape) != shapes or slices % planes[1]:
        raise ValueError(f"costs and floors do not fit a field {list(field.shape)}")
    table = CostTable(costs.contiguous(), floors.contiguous(), steepest)
    return (
        backends.load(backend, field.device)
        .table_log_apply(as_batch(field), table)
        .view(field.shape)
    )


@custom_op("se2cuda::table_transport", mutates_args=())
def table_transport(
    field: Tensor,
    log_left: Tensor,
    log_right: Tensor,
    costs: Tensor,
    floors: Tensor,
    steepest: float,
    backend: str,
) -> Tensor:
    """`gibbs_transport` for a tabulated kernel."""
    return signed_transport(
        table_log_apply, field, log_left, log_right, costs, floors, steepest, backend
    )


def signed_transport(
    log_apply: Any, field: Tensor, log_left: Tensor, log_right: Tensor, *kernel: Any
) -> Tensor:
    _check(field=field, log_left=log_left, log_right=log_right)
    if not field.shape == log_left.shape == log_right.shape:
        raise ValueError("field, log_left and log_right must have one shape")
    parts = torch.stack([field, -field]).clamp_min_(0).log_().add_(log_right)
    moved: Tensor = log_apply(parts, *kernel).add_(log_left).exp_()
    return moved[0] - moved[1]


def _keeper(fields: int) -> Any:
    """Saves the first few inputs and the output. The other inputs are the kernel."""

    def keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.kernel = inputs[fields:]
        ctx.save_for_backward(*inputs[:fields], output)

    return keep


def _register_log_domain(log_apply: Any, transport: Any) -> None:
    def log_apply_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        field, output = ctx.saved_tensors
        normaliser = torch.where(output == -math.inf, output, -output)
        return transport(grad, field, normaliser, *ctx.kernel), *(None for _ in ctx.kernel)

    def transport_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        field, log_left, log_right, output = ctx.saved_tensors
        returned = transport(grad, log_right, log_left, *ctx.kernel)
        return returned, grad * output, field * returned, *(None for _ in ctx.kernel)

    for operator, backward, fields in (
        (log_apply, log_apply_backward, 1),
        (transport, transport_backward, 3),
    ):
        operator.register_fake(_like_field)
        operator.register_autograd(backward, setup_context=_keeper(fields))


def _keep_kernel(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.kernel = inputs[1:]


def _apply_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return gibbs_apply(grad, *ctx.kernel), None, None  # K is symmetric


gibbs_apply.register_fake(_like_field)
gibbs_apply.register_autograd(_apply_backward, setup_context=_keep_kernel)
_register_log_domain(gibbs_log_apply, gibbs_transport)
_register_log_domain(table_log_apply, table_transport)


def _check_bank(field: Tensor, shape: Sequence[int]) -> None:
    if len(shape) != 5 or any(size % 2 == 0 or size < 0 for size in shape[2:]):
        raise ValueError(f"bank must be [C, N, T, kH, kW] with odd T, kH, kW, not {list(shape)}")
    channels = field.shape[-4] if field.dim() > 3 else 1
    if shape[1] != field.shape[-3] or shape[0] not in (1, channels) or shape[0] == 0:
        raise ValueError(
            f"a bank {list(shape)} does not fit the channels and orientations of a field "
            f"{list(field.shape)}"
        )


@custom_op("se2cuda::group_conv", mutates_args=())
def group_conv(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """output[c, j + t, y + a, x + b] = sum of bank[c, j, t, a, b] field[c, j, y, x].

    t, a and b count from the middle of their axes. A bank of one channel serves all.
    """
    _check(field=field, bank=bank)
    _check_bank(field, bank.shape)
    convolve = backends.load(backend, field.device).convolve
    return convolve(as_batch(field), bank.resolve_neg().contiguous()).view(field.shape)


@custom_op("se2cuda::group_conv_adjoint", mutates_args=())
def group_conv_adjoint(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """The transpose of `group_conv`: a convolution with each tap of the bank reversed."""
    _check(field=field, bank=bank)
    _check_bank(field, bank.shape)
    slices, turns = bank.shape[1:3]
    steps = torch.arange(turns, device=bank.device)
    sources = (torch.arange(slices, device=bank.device)[:, None] + steps - turns // 2) % slices
    return group_conv(field, bank.flip(2, 3, 4)[:, sources, steps], backend)


@custom_op("se2cuda::group_conv_bank_gradient", mutates_args=())
def group_conv_bank_gradient(
    field: Tensor, cotangent: Tensor, shape: Sequence[int], backend: str
) -> Tensor:
    """The gradient of <cotangent, group_conv(field, bank)> by a bank of this shape."""
    _check(field=field, cotangent=cotangent)
    _check_bank(field, shape)
    if field.shape != cotangent.shape:
        raise ValueError("field and cotangent must have one shape")
    gradient = backends.load(backend, field.device).bank_gradient
    return gradient(as_batch(field), as_batch(cotangent), tuple(shape))


def _keep_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.backend = inputs[-1]


def _convolution_backward(adjoint: bool) -> Any:
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        field, bank = ctx.saved_tensors
        by_field = by_bank = None
        if ctx.needs_input_grad[0]:
            by_field = (group_conv if adjoint else group_conv_adjoint)(grad, bank, ctx.backend)
        if ctx.needs_input_grad[1]:
            source, target = (grad, field) if adjoint else (field, grad)
            by_bank = group_conv_bank_gradient(source, target, bank.shape, ctx.backend)
        return by_field, by_bank, None

    return backward


def _bank_gradient_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    field, cotangent = ctx.saved_tensors
    by_field = group_conv_adjoint(cotangent, grad, ctx.backend)
    return by_field, group_conv(field, grad, ctx.backend), None, None


group_conv.register_fake(_like_field)
group_conv_adjoint.register_fake(_like_field)
group_conv_bank_gradient.register_fake(lambda field, _, shape, backend: field.new_empty(shape))
group_conv.register_autograd(_convolution_backward(False), setup_context=_keep_operands)
group_conv_adjoint.register_autograd(_convolution_backward(True), setup_context=_keep_operands)
group_conv_bank_gradient.register_autograd(_bank_gradient_backward, setup_context=_keep_operands)
