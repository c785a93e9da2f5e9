"""The Gibbs kernel, fused, tabulated or of a volume, on fields and on their logarithms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._operators import Operator, Saved, total
from se2cuda._transforms import outside_the_graph, plain_modes
from se2cuda.backends import wide
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable, offsets
from se2cuda.ops.operands import as_batch, check, is_watched, like_field

Kernel = Callable[[Tensor, Sequence[float], str, float, bool], Tensor]
BY_WEIGHTS = "float[] weights, str backend"


def _gibbs(
    field: Tensor, weights: Sequence[float], backend: str, depth: float, in_logs: bool
) -> Tensor:
    if len(weights) != 3 or not all(0 <= weight < math.inf for weight in weights):
        raise ValueError(f"weights must be three finite numbers, none negative, not {weights}")
    cost = HalfAngle(weights[0], weights[1], weights[2], field.shape[-3])
    return wide.gibbs(
        backends.load(backend, field.device), as_batch(field), cost, depth, in_logs
    ).view(field.shape)


def _volume(
    field: Tensor, weights: Sequence[float], backend: str, depth: float, in_logs: bool
) -> Tensor:
    if len(weights) != 3 or not all(0 <= w <= 2 * wide.SHARPEST_IN_VOLUMES for w in weights):
        raise ValueError(
            f"weights must be three numbers from 0 to {wide.SHARPEST_IN_VOLUMES:g}, not {weights}"
        )
    batch, loaded = as_batch(field), backends.load(backend, field.device)
    return wide.volume(loaded, batch, weights, depth, in_logs).view(field.shape)


def _apply(
    field: Tensor, weights: Sequence[float], backend: str, kernel: Kernel = _gibbs
) -> Tensor:
    """Return K field, without the taps that are under the rounding of the largest."""
    check(field=field)
    depth = -math.log(torch.finfo(field.dtype).eps / 2)
    return kernel(field, weights, backend, depth, False)


def _log_apply(
    field: Tensor, weights: Sequence[float], backend: str, kernel: Kernel = _gibbs
) -> Tensor:
    """Return log(K exp field), for the whole kernel."""
    check(field=field)
    return kernel(field, weights, backend, math.inf, True)


def _table_log_apply(
    field: Tensor, costs: Tensor, floors: Tensor, steepest: float, backend: str
) -> Tensor:
    """Return log(K exp field) for the whole of a tabulated kernel.

    se2cuda.h gives the table's layout.
    """
    check(field=field, costs=costs, floors=floors)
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
    check(field=field, log_left=log_left, log_right=log_right)
    if not field.shape == log_left.shape == log_right.shape:
        raise ValueError("field, log_left and log_right must have one shape")
    parts = torch.stack([field, -field]).clamp_min_(0).log_().add_(log_right)
    moved: Tensor = log_apply(parts, *kernel).add_(log_left).exp_()
    return moved[0] - moved[1]


def _log_domain(
    name: str, kernel_schema: str, kernel: Callable[..., Tensor], tables: Sequence[int] = ()
) -> tuple[Operator, Operator]:
    """Define two operators: log(K exp field), and exp(log_left) K (exp(log_right) field).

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
        fake=like_field,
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
        fake=like_field,
        fields=(0, 1, 2),
        backward=transport_backward,
        jvp=transport_jvp,
        kept_inputs=(0, 1, 2, *(3 + place for place in tables)),
        kept_outputs=(0,),
    )
    return log_apply, transport


def _linear(name: str, kernel: Callable[..., Tensor]) -> Operator:
    apply: Operator = Operator(
        f"{name}_apply(Tensor field, {BY_WEIGHTS}) -> Tensor",
        kernel,
        fake=like_field,
        fields=(0,),
        backward=lambda saved, grad: [apply(grad, *saved.inputs[1:])],  # K is symmetric
        jvp=lambda saved, tangent, *_: apply(tangent, *saved.inputs[1:]),
    )
    return apply


gibbs_apply = _linear("gibbs", _apply)
gibbs_log_apply, gibbs_transport = _log_domain("gibbs", BY_WEIGHTS, _log_apply)
volume_apply = _linear("volume", functools.partial(_apply, kernel=_volume))
volume_log_apply, volume_transport = _log_domain(
    "volume", BY_WEIGHTS, functools.partial(_log_apply, kernel=_volume)
)
table_log_apply, table_transport = _log_domain(
    "table", "Tensor costs, Tensor floors, float steepest, str backend", _table_log_apply, (0, 1)
)


def gibbs(field: Tensor, weights: Sequence[float], backend: str, *, in_logs: bool) -> Tensor:
    """Return `gibbs_apply` or `gibbs_log_apply` of the field.

    If nothing watches the field, it skips the operator, which costs as much as a small convolution.
    """
    if is_watched(field):
        found: Tensor = (gibbs_log_apply if in_logs else gibbs_apply).op(field, weights, backend)
        return found
    with plain_modes():
        return outside_the_graph(_log_apply if in_logs else _apply)(field, weights, backend)
