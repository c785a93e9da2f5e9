"""An eps and a metric that are tensors, and the convolutions that are differentiable by them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, positive
from se2cuda._transforms import Gradient, constant, is_transformed, untraced, with_gradient
from se2cuda.geometry.metric import as_metric
from se2cuda.kernels.fused import Fused, finite_difference
from se2cuda.kernels.operator import KernelOperator

LINEAR_STEP = 1e-5  # of a central difference of `apply`; its two errors are then about 1e-10 each
NAME = "a convolution with a learned kernel"


def _tensors(eps: Any, metric: Any) -> list[Tensor]:
    values = (eps, *metric) if isinstance(metric, (list, tuple)) else (eps, metric)
    return [value for value in values if isinstance(value, Tensor)]


def requires_grad(eps: Any, metric: Any) -> bool:
    return any(tensor.requires_grad for tensor in _tensors(eps, metric))


def may_change(eps: Any, metric: Any) -> bool:
    """Return whether eps and the metric must be kept as tensors.

    Even a frozen parameter may be loaded or thawed.
    """
    tensors = _tensors(eps, metric)
    if tensors and (torch.compiler.is_compiling() or is_transformed()):
        return True
    return any(t.requires_grad or isinstance(t, torch.nn.Parameter) for t in tensors)


def _scalar(value: Any, name: str) -> float | Tensor:
    if not isinstance(value, Tensor):
        return positive(value, name)
    if value.numel() != 1 or value.is_complex():
        raise ValueError(f"{name} must be one real number, not {value.dtype} {list(value.shape)}")
    return value


@dataclass
class Learned:
    eps: float | Tensor
    metric: tuple[float | Tensor, ...] | Tensor

    @classmethod
    def checked(cls, eps: Any, metric: Any) -> "Learned":
        if isinstance(metric, (list, tuple)) and len(metric) == 3:
            metric = tuple(_scalar(w, f"metric[{k}]") for k, w in enumerate(metric))
        elif not isinstance(metric, Tensor):
            metric = as_metric(metric)
        elif metric.shape != (3,) or metric.is_complex():
            raise ValueError(
                f"metric must be three real numbers, not {metric.dtype} {list(metric.shape)}"
            )
        learned = cls(_scalar(eps, "eps"), metric)
        if not (torch.compiler.is_compiling() or is_transformed()):
            eps, metric = learned.numbers("")
            positive(eps, "eps")
            as_metric(metric)
        return learned

    def named(self) -> dict[str, Tensor]:
        values: dict[str, Any] = {"eps": self.eps, "metric": self.metric}
        if isinstance(self.metric, tuple):
            values.update({f"metric_{k}": w for k, w in enumerate(self.metric)})
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def replaced(self, tensors: dict[str, Any]) -> "Learned":
        """Return a copy with these tensors in place of its own, under the names of `named`."""
        metric = tensors.get("metric", self.metric)
        if isinstance(metric, tuple):
            metric = tuple(tensors.get(f"metric_{k}", w) for k, w in enumerate(metric))
        return Learned(tensors.get("eps", self.eps), metric)

    def _values(self) -> Tensor:
        """Return eps and the metric, float64 [4] on the CPU, where the solvers read them."""
        metric = self.metric if isinstance(self.metric, tuple) else (self.metric,)
        return torch.cat(
            [
                value.to("cpu").double().flatten()
                if isinstance(value, Tensor)
                else torch.full((1,), value, dtype=torch.float64, device="cpu")
                for value in (self.eps, *metric)
            ]
        )

    def numbers(self, name: str) -> tuple[float, list[float]]:
        eps, *metric = constant(self._values(), name).tolist()
        return eps, metric

    def geometry(self, spacing: float) -> Tensor:
        """Return the geometry of a `KernelOperator`."""
        values = self._values()
        weights = torch.cat([values[1:3] * spacing, values[3:]]) / values[0].sqrt()
        return torch.cat([values[:1], weights])


def by_geometry(weight_gradients: Tensor, eps_gradient: Tensor | None = None) -> Tensor:
    """Return the gradients [..., 4] by eps at fixed weights, and by the three weights."""
    first = torch.zeros_like(weight_gradients[..., 0]) if eps_gradient is None else eps_gradient
    return torch.cat([first[..., None].to(weight_gradients), weight_gradients], -1).cpu()


def _apply_gradients(
    operator: KernelOperator, field: Tensor, cotangent: Tensor, backend: str
) -> Tensor:
    form, wide = operator.form, field.double()
    assert isinstance(form, Fused)
    falls = (
        finite_difference(form, lambda k: k.apply(wide, backend), (k,), LINEAR_STEP)
        for k in range(3)
    )
    return torch.stack([-2 * (cotangent * d).sum() / w for d, w in zip(falls, form, strict=True)])


@untraced(NAME)
def convolved(kernel: Any, f: Any, *, in_logs: bool) -> Tensor:
    learned, backend = kernel._operator(), kernel.backend

    def convolve(field: Tensor, geometry: Tensor) -> tuple[Tensor, Gradient]:
        field = field.detach()
        operator = learned._replace(geometry=geometry).bound(field.shape[-3])
        form = operator.form

        def gradient(cotangent: Tensor) -> tuple[Tensor, Tensor]:
            if not in_logs:
                by_form = _apply_gradients(operator, field, cotangent, backend)
                return form.apply(cotangent, backend), by_geometry(by_form)
            normaliser = (
                form.log_apply(field, backend).neg_().nan_to_num_(torch.nan, -torch.inf, -torch.inf)
            )
            by_form = operator.weight_gradients(field, cotangent).view(-1, 3).sum(0)
            return form.transport(cotangent, field, normaliser, backend, True), by_geometry(by_form)

        return (form.log_apply if in_logs else form.apply)(field, backend).clone(), gradient

    return with_gradient(NAME, convolve, as_grid(f, "f"), learned.geometry)
