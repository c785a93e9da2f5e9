"""The Sinkhorn divergence as a loss between images, volumes, or measures on SE(2)."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from se2cuda._inputs import GRID, as_grid, as_tensor, check_values, count
from se2cuda._memory import require_memory
from se2cuda._stored import VERSION, VERSION_KEY, State, upgraded
from se2cuda._torch_private import parameters_of
from se2cuda._transforms import inspect, is_traced
from se2cuda.images.grid import default_kernel
from se2cuda.images.parts import at_unit_peak, check_lift, lifted_parts
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.grid import unfolded
from se2cuda.kernels.volume import VolumeKernel, check_lifts
from se2cuda.solvers.job import MAX_ITER
from se2cuda.solvers.request import BLANK_REMEDY, total_mass
from se2cuda.solvers.sinkhorn import sinkhorn_divergence

DEFAULT_FOR_VOLUMES = VolumeKernel(2.0)
MEASURE_COPIES = 4  # that are alive at once while measures are scaled to mass 1
MOST_COLOURS = 4  # with opacity


def _leaves(kernel: Any) -> dict[str, Any]:
    tensors = kernel._tensors() if isinstance(kernel, GibbsKernel) else {}
    return {name: tensor for name, tensor in tensors.items() if tensor.is_leaf}


def _volumes(batch: Tensor, name: str) -> Tensor:
    shape = batch.shape
    if len(shape) not in (4, 5):
        raise ValueError(f"{name} must be [B, D, H, W] or [B, C, D, H, W], not {list(shape)}")
    if len(shape) == 5 and shape[4] <= MOST_COLOURS and min(shape[1:4]) >= 2 * MOST_COLOURS:
        raise ValueError(
            f"{name} {list(shape)} seems to have its channels last. Pass {name}.movedim(-1, 1)"
        )
    return batch


class SinkhornLoss(torch.nn.Module):
    """A loss whose value for two batches is the Sinkhorn divergence of each pair, [B].

    Images [B, H, W] are lifted first. Measures [B, N, H, W] and volumes [B, D, H, W] are
    compared as they are. It is differentiable once, by both batches.

    Args:
        kernel: by default `GibbsKernel(2, (1, 1, 6))`. For the score lift it is
            `GibbsKernel(2, (1, 1.5, 3))`, widened by sqrt(side / 28) above 28. If its eps or metric
            are learned, they are parameters of this module. For volumes it is `VolumeKernel(2)`.
        inputs: "images", "volumes", "measures", or "auto". Images may be [B, C, H, W], and volumes
            [B, C, D, H, W], which gives the mean over the channels. With a `VolumeKernel`, "auto"
            means volumes. Otherwise it takes [B, H, W] and [B, 1, H, W] for images, and
            [B, orientations, H, W] for measures. It refuses other shapes, which could be either.
        lift: by default the `lift_ink` of images that are not negative, which is the one to train
            with. "ink" is the same, and also says that the inputs are images. "score" gives the
            mean of two divergences, between the positive and between the negative parts of their
            `lift_image`.
        orientations: how many to lift images to.
        marginal_penalty: as for `sinkhorn_divergence`. Without it, each input is scaled to mass 1,
            and must not be blank.
        tol, max_iter: as for `barycenter`.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        inputs: str = "auto",
        lift: str | None = None,
        orientations: int = 16,
        marginal_penalty: float | None = None,
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__()
        if inputs not in ("auto", "images", "volumes", "measures"):
            raise ValueError(
                f"inputs must be 'auto', 'images', 'volumes' or 'measures', not {inputs!r}"
            )
        if inputs == "volumes" and lift is not None:
            raise ValueError(f"volumes are compared as they are, and take no lift={lift!r}")
        self.inputs = "images" if (inputs, lift) == ("auto", "ink") else inputs
        self.kernel, self.lift = kernel, "ink" if lift is None else lift
        check_lift(self.lift)
        self.orientations = count(orientations, "orientations")
        self.marginal_penalty, self.tol, self.max_iter = marginal_penalty, tol, max_iter

    def __getstate__(self) -> State:
        return {**super().__getstate__(), VERSION_KEY: VERSION}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(upgraded(self, state))

    @property
    def kernel(self) -> Any:
        """The kernel, with the eps and the metric that this module now has, or None."""
        # A parametrization, functional_call, and loading with assign=True all replace the tensors.
        kernel, leaves = self._kernel, _leaves(self._kernel)
        present = {name: getattr(self, name, tensor) for name, tensor in leaves.items()}
        if all(present[name] is tensor for name, tensor in leaves.items()):
            return kernel
        learned = kernel._learned.replaced(present)
        return GibbsKernel(
            learned.eps, learned.metric, spacing=kernel.spacing, backend=kernel.backend
        )

    @kernel.setter
    def kernel(self, kernel: Any) -> None:
        for name in _leaves(getattr(self, "_kernel", None)):
            if parametrize.is_parametrized(self, name):
                parametrize.remove_parametrizations(self, name, leave_parametrized=False)
            if hasattr(self, name):
                delattr(self, name)
        self._kernel = kernel
        parameters_of(self).update(_leaves(kernel))

    def forward(self, x: Any, y: Any) -> Tensor:
        kernel = self.kernel or (DEFAULT_FOR_VOLUMES if self.inputs == "volumes" else None)
        has_depth = isinstance(kernel, VolumeKernel)
        if self.inputs == "volumes" and not has_depth and not getattr(kernel, "_is_supplied", True):
            raise TypeError(
                f"volumes need a VolumeKernel; a {type(kernel).__name__} wraps depth round"
            )
        if self.inputs == "images":
            check_lifts(kernel, self.orientations)
        are_volumes = self.inputs == "volumes" or (self.inputs == "auto" and has_depth)
        a, b = self._measures(x, "x", are_volumes), self._measures(y, "y", are_volumes)
        if a.shape[1:] != b.shape[1:]:
            kinds = "volumes" if are_volumes else "images or both be measures"
            raise ValueError(f"x and y must both be {kinds}, of one size")
        kernel = kernel or default_kernel(max(a.shape[-2:]), a.shape[-3], self.lift)
        return sinkhorn_divergence(
            a,
            b,
            kernel,
            tol=self.tol,
            max_iter=self.max_iter,
            marginal_penalty=self.marginal_penalty,
        ).mean(1)

    def _holds_images(self, shape: torch.Size, name: str) -> bool:
        """Return whether an input of this shape is images, or else measures. Raise if in doubt."""
        if len(shape) == 3 and self.inputs != "measures":
            return True
        if len(shape) != 4:
            raise ValueError(
                f"{name} must be images [B, H, W] or measures [B, N, H, W], as inputs="
                f"{self.inputs!r} allows, not {list(shape)}"
            )
        if self.inputs == "measures":
            return False
        if shape[3] <= MOST_COLOURS and min(shape[1], shape[2]) >= 2 * MOST_COLOURS:
            raise ValueError(
                f"{name} {list(shape)} seems to have its channels last. Pass {name}.movedim(-1, 1) "
                "with inputs='images', or else inputs='measures'"
            )
        if self.inputs == "images" or shape[1] == 1:
            return True
        if shape[1] != self.orientations:
            raise ValueError(
                f"{name} {list(shape)} is ambiguous; pass inputs='images' if its second axis holds "
                "channels, or inputs='measures' if it holds orientations"
            )
        return False

    def _measures(self, given: Any, name: str, are_volumes: bool) -> Tensor:
        """Return what is compared of an input: measures [B, parts, N, H, W]."""
        batch = as_tensor(given, name)
        balanced = self.marginal_penalty is None or self.marginal_penalty == math.inf
        if not are_volumes and self._holds_images(batch.shape, name):
            images = as_grid(batch, name, ("H", "W"))
            parts = lifted_parts(images, name, self.orientations, self.lift, any_scale=balanced)
            parts = unfolded(parts, self.orientations)
        else:
            parts = _volumes(batch, name).unsqueeze(-4) if are_volumes else batch[:, None]
            if not is_traced():
                size = MEASURE_COPIES * batch.numel() * batch.element_size()
                require_memory(f"scaling {name}", size, batch.device)
            if balanced:
                check_values(batch, name)
                parts = at_unit_peak(as_grid(parts, name), GRID)
        if not is_traced():  # the solve checks them too, but under other names
            remedy = BLANK_REMEDY if balanced else None
            inspect(lambda first: total_mass(first, name, remedy), parts.select(-4, 0))
        parts = parts.flatten(1, -4)
        if not balanced:
            return parts
        mass = parts.sum(GRID, keepdim=True)
        return parts / mass.where(mass > 0, 1)
