"""The `torch.ops.se2cuda` operators, each with its rules for autograd and the other transforms.

Fields are [..., N, H, W], float32 or float64, with any strides. `weights` is the metric over
sqrt(eps), per pixel and per radian. Every rule is written in these operators, so derivatives of any
order work, in both modes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import check_devices
from se2cuda._operators import Operator, Saved, total
from se2cuda._transforms import is_transformed, outside_the_graph, plain_modes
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


def _table_log_apply(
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


def signed_transport(
    log_apply: Any, field: Tensor, log_left: Tensor, log_right: Tensor, *kernel: Any
) -> Tensor:
    _check(field=field, log_left=log_left, log_right=log_right)
    if not field.shape == log_left.shape == log_right.shape:
        raise ValueError("field, log_left and log_right must have one shape")
    parts = torch.stack([field, -field]).clamp_min_(0).log_().add_(log_right)
    moved: Tensor = log_apply(parts, *kernel).add_(log_left).exp_()
    return moved[0] - moved[1]


def _log_domain(
    name: str, kernel_schema: str, kernel: Callable[..., Tensor], tables: Sequence[int] = ()
) -> tuple[Operator, Operator]:
    """log(K exp field); and exp(log_left) K (exp(log_right) field) for a field of any sign.

    tables are the places of the tensors among the kernel's own arguments.
    """

    def normalised(saved: Saved) -> tuple[Tensor, Tensor]:
        output = saved.outputs[0]
        return saved.inputs[0], torch.where(output == -math.inf, output, -output)

    def transport_backward(saved: Saved, grad: Tensor) -> tuple[Tensor, ...]:
        field, log_left, log_right, *own = saved.inputs
        returned = transport(grad, log_right, log_left, *own)
        return returned, grad * saved.outputs[0], field * returned

    def transport_jvp(saved: Saved, tangent: Any, left: Any, right: Any, *_: Any) -> Tensor:
        field, *others = saved.inputs
        source = total(torch.zeros_like(field), tangent, right if right is None else field * right)
        return total(transport(source, *others), left if left is None else saved.outputs[0] * left)

    log_apply = Operator(
        f"{name}_log_apply(Tensor field, {kernel_schema}) -> Tensor",
        kernel,
        fake=_like_field,
        fields=(0,),
        backward=lambda saved, grad: [transport(grad, *normalised(saved), *saved.inputs[1:])],
        jvp=lambda saved, tangent, *_: transport(
            tangent, *normalised(saved)[::-1], *saved.inputs[1:]
        ),
        kept_inputs=(0, *(1 + place for place in tables)),
        kept_outputs=(0,),
    )
    transport: Operator = Operator(
        f"{name}_transport(Tensor field, Tensor log_left, Tensor log_right, {kernel_schema})"
        " -> Tensor",
        functools.partial(signed_transport, kernel),
        fake=_like_field,
        fields=(0, 1, 2),
        backward=transport_backward,
        jvp=transport_jvp,
        kept_inputs=(0, 1, 2, *(3 + place for place in tables)),
        kept_outputs=(0,),
    )
    return log_apply, transport


gibbs_apply: Operator = Operator(
    "gibbs_apply(Tensor field, float[] weights, str backend) -> Tensor",
    _apply,
    fake=_like_field,
    fields=(0,),
    backward=lambda saved, grad: [gibbs_apply(grad, *saved.inputs[1:])],  # K is symmetric
    jvp=lambda saved, tangent, *_: gibbs_apply(tangent, *saved.inputs[1:]),
)
gibbs_log_apply, gibbs_transport = _log_domain("gibbs", "float[] weights, str backend", _log_apply)
table_log_apply, table_transport = _log_domain(
    "table", "Tensor costs, Tensor floors, float steepest, str backend", _table_log_apply, (0, 1)
)


def _is_watched(field: Tensor) -> bool:
    """Whether autograd, a tracer or a transform may need to see the operator."""
    if torch.compiler.is_compiling() or type(field) is not Tensor or field.is_meta:
        return True
    modes = torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    return bool(field.requires_grad or modes or is_transformed() or torch.jit.is_tracing())


def gibbs(field: Tensor, weights: Sequence[float], backend: str, *, in_logs: bool) -> Tensor:
    """`gibbs_apply` or `gibbs_log_apply`, past autograd too if nothing needs that.

    It costs as much as a small convolution.
    """
    if _is_watched(field):
        found: Tensor = (gibbs_log_apply if in_logs else gibbs_apply).op(field, weights, backend)
        return found
    with plain_modes():
        return outside_the_graph(_log_apply if in_logs else _apply)(field, weights, backend)


def _check_bank(field: Tensor, shape: Sequence[int]) -> None:
    if len(shape) != 5 or any(size % 2 == 0 or size < 0 for size in shape[2:]):
        raise ValueError(f"bank must be [C, N, T, kH, kW] with odd T, kH, kW, not {list(shape)}")
    channels = field.shape[-4] if field.dim() > 3 else 1
    if shape[1] != field.shape[-3] or shape[0] not in (1, channels) or shape[0] == 0:
        raise ValueError(
            f"a bank {list(shape)} does not fit the channels and orientations of a field "
            f"{list(field.shape)}"
        )


def _group_conv(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """output[c, j + t, y + a, x + b] = sum of bank[c, j, t, a, b] field[c, j, y, x].

    t, a and b count from the middle of their axes. A bank of one channel serves all.
    """
    _check(field=field, bank=bank)
    _check_bank(field, bank.shape)
    convolve = backends.load(backend, field.device).convolve
    return convolve(as_batch(field), bank.resolve_neg().contiguous()).view(field.shape)


def _group_conv_adjoint(field: Tensor, bank: Tensor, backend: str) -> Tensor:
    """The transpose of `group_conv`: a convolution with each tap of the bank reversed."""
    _check(field=field, bank=bank)
    _check_bank(field, bank.shape)
    slices, turns = bank.shape[1:3]
    steps = torch.arange(turns, device=bank.device)
    sources = (torch.arange(slices, device=bank.device)[:, None] + steps - turns // 2) % slices
    return _group_conv(field, bank.flip(2, 3, 4)[:, sources, steps], backend)


def _group_conv_bank_gradient(
    field: Tensor, cotangent: Tensor, shape: Sequence[int], backend: str
) -> Tensor:
    """The gradient of <cotangent, group_conv(field, bank)> by a bank of this shape."""
    _check(field=field, cotangent=cotangent)
    _check_bank(field, shape)
    if field.shape != cotangent.shape:
        raise ValueError("field and cotangent must have one shape")
    gradient = backends.load(backend, field.device).bank_gradient
    return gradient(as_batch(field), as_batch(cotangent), tuple(shape))


def _bilinear(
    schema: str,
    kernel: Callable[..., Tensor],
    by_first: Callable[..., Tensor],
    by_second: Callable[..., Tensor],
    fake: Callable[..., Tensor] = _like_field,
    fields: Sequence[int] = (0,),
) -> Operator:
    """Each gradient is a function of the cotangent, both operands and the backend."""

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
