"""The `Domain` of a kernel on a grid [slices, H, W], with its fold and its coarser grids."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import capturing
from se2cuda._traffic import upload
from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.backends.operations import Cellwise, Prolongation, Restriction
from se2cuda.backends.recording import scratch
from se2cuda.kernels.domain import SOURCE, Coarsening, Convolver, Needs
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.separable import Separable
from se2cuda.kernels.truncation import Truncated, Untruncated, coarse_shape

COARSEST_SIDE = 4  # a coarser grid would cost more in calls than its few modes cost in steps
COARSE_STEP_COST = 1.0  # in eps, of a move by one coarse cell; that kernel is cheap, and yet smooth
SPLITTING = 0.15  # mass that is split between cells spreads as if eps were this many steps dearer
FEWEST_ORIENTATIONS = 24  # that a coarser grid is halved to; at 18, a solve takes more steps
SHORE = 1e-3  # of a typical cell's mass; fainter cells do not join two islands
ROUGH = Pruning(rough=True)


def folded(kernel: KernelOperator, *fields: Tensor) -> tuple[Tensor, ...]:
    """Return the fields' first halves, if they repeat after a half turn and the kernel folds."""
    slices = fields[0].shape[-3]
    may_fold = slices % 2 == 0 and slices == kernel.orientations and kernel.traits.folds
    if not may_fold or capturing(fields[0]):
        return fields
    if not all(torch.equal(*field.chunk(2, -3)) for field in fields):
        return fields
    return tuple(field.narrow(-3, 0, slices // 2) for field in fields)


def unfolded(field: Tensor, orientations: int) -> Tensor:
    return field if field.shape[-3] == orientations else torch.cat([field, field], -3)


class Grid:
    """A bound operator on fields like a given one, which may be folded."""

    def __init__(
        self, operator: KernelOperator, shape: Sequence[int], device: torch.device
    ) -> None:
        self.operator, self.shape, self.device = operator, tuple(shape[-3:]), device
        self.backend, self.traits = backends.load(operator.backend, device), operator.traits
        self.eps, self.has_gaps = operator.eps, not self.traits.translates
        self.is_made_on_the_device = self.traits.stencils and not self.traits.tabulated

    @property
    def key(self) -> Hashable | None:
        form, orientations = self.operator.form, self.operator.orientations
        if not isinstance(form, (Fused, Separable)):  # which are no more than their few numbers
            return None
        return type(form).__name__, form, orientations, self.eps, self.shape, id(self.backend)

    @property
    def cell_volume(self) -> float:
        return self.operator.cell_volume

    def apply(
        self, logs: Tensor, side: int, depth: float = math.inf, pruning: Pruning = ROUGH
    ) -> Tensor:
        kernel, how = self.operator, (self.backend, depth, pruning, side == SOURCE)
        return kernel.form.convolve(logs.flatten(0, 1), kernel.orientations, *how).view(logs.shape)

    def smooth(self, fields: Tensor, depth: float = math.inf) -> Tensor:
        if not self.traits.scales:
            return self.operator.form.apply(fields, self.operator.backend)
        depth = min(depth, 3 - math.log(torch.finfo(fields.dtype).eps))
        how = self.operator.orientations, depth, self.backend
        return self.operator.scalable.blur(fields.flatten(0, 1), *how).view(fields.shape)

    def convolver(self, tol: float, needs: Sequence[Needs]) -> Convolver:
        if self.traits.stencils:
            return Truncated(self.apply, self.backend, self.operator, tol, needs)
        a, b = (own.support for own in needs)
        if (
            self.traits.walled
            and a is not None
            and b is not None
            and a.shape[:2] == (1, 1)
            and self.operator.walled.keeps_corridors(a)
        ):
            return Untruncated(self.apply, self.operator.walled.corridor(a, b, tol, self.backend))
        return Untruncated(self.apply)

    def coarsened(self) -> Coarsening | None:
        """Return the grid of twice the spacing.

        It has half of the orientations too, if they are many and the kernel stays smooth in them.
        """
        slices, height, width = self.shape
        if self.traits.has_depth:
            return self._coarsened_volume()
        if not self.traits.scales or max(height, width) <= COARSEST_SIDE:
            return None
        step_cost = self.operator.stride_cost(height, width) / 4
        eps_ratio = max(4 * step_cost / COARSE_STEP_COST, 1)
        kernel = self.operator.coarsened(height, width, eps_ratio)
        half = kernel.orientations // 2  # which must be even, for a field that is folded
        halves = kernel.orientations % 4 == 0 and half >= FEWEST_ORIENTATIONS
        if halves := halves and kernel.scalable.turn_cost(half) <= COARSE_STEP_COST:
            kernel, slices = kernel._replace(orientations=half), slices // 2
        coarse = Grid(kernel, (slices, (height + 1) // 2, (width + 1) // 2), self.device)
        transfer = Halving(self.backend, halves)
        gain = eps_ratio / (1 + SPLITTING * step_cost)
        return Coarsening(coarse, (transfer, transfer), eps_ratio, gain)

    def _coarsened_volume(self) -> Coarsening | None:
        """Halve the axes with the shortest steps, so that voxels become ever more like cubes."""
        axes = list(zip(cast(Separable, self.operator.form), self.shape, strict=True))
        if not (steps := [weight for weight, size in axes if size > COARSEST_SIDE]):
            return None
        step_cost = min(steps) ** 2
        eps_ratio = max(4 * step_cost / COARSE_STEP_COST, 1)
        halved = [
            (2 * w, (n + 1) // 2) if n > 1 and w * w <= 2 * step_cost else (w, n) for w, n in axes
        ]
        weights, shape = zip(*halved, strict=True)
        kernel = self.operator._replace(form=Separable(*weights), orientations=shape[0])
        coarse = Grid(kernel.at_eps(eps_ratio), shape, self.device)
        transfer = VolumeHalving(self.backend, shape)
        gain = eps_ratio / (1 + SPLITTING * step_cost)
        return Coarsening(coarse, (transfer, transfer), eps_ratio, gain)

    def alone(self, problem: int) -> "Grid":
        return self

    def islands(self, masses: Sequence[Tensor], side: int) -> Tensor:
        from scipy import ndimage

        places = masses if self.traits.has_depth else [x.sum(0) for x in masses]
        held = np.sum([(x / x.sum()).cpu().double().numpy() for x in places], 0)
        land = ndimage.binary_dilation(held > SHORE * (held**2).sum() / held.sum(), iterations=2)
        nearest = ndimage.distance_transform_edt(~land, return_distances=False, return_indices=True)
        numbers = ndimage.label(land)[0][tuple(nearest)] - 1
        return upload(numbers, self.device, torch.int64).expand(self.shape)


class Halving(NamedTuple):
    """The `Transfer` to the concentric grid of twice the spacing."""

    backend: Backend
    halves_orientations: bool

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        self.backend.perform(Restriction(coarse := make(masses, coarse_shape(masses)), masses))
        if not self.halves_orientations:
            return coarse
        output = make(masses, (*coarse.shape[:2], coarse.shape[2] // 2, *coarse.shape[3:]))
        many, few = _by_slice(coarse), _by_slice(output)
        self.backend.perform(Cellwise(formulas.same, few, (many[:, ::2],)))
        self._add_halves(few, many[:, 1::2], 1)
        return output

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        if self.halves_orientations:
            few, values = _by_slice(values), scratch(values, coarse_shape(output))
            many = _by_slice(values)
            self.backend.perform(Cellwise(formulas.same, many[:, ::2], (few,)))
            self.backend.perform(Cellwise(formulas.same, many[:, 1::2], (0.0,)))
            self._add_halves(many[:, 1::2], few, -1)
        self.backend.perform(Prolongation(output, values, not adds, adds))

    def _add_halves(self, sums: Tensor, terms: Tensor, step: int) -> None:
        """Add half of each term to the sum at its own slice, and half to that a step on."""
        for shift in (0, step % terms.shape[1]):
            cut = terms.shape[1] - shift
            for to, given in (sums[:, shift:], terms[:, :cut]), (sums[:, :shift], terms[:, cut:]):
                if to.numel():
                    self.backend.perform(Cellwise(formulas.affine, to, (to, 1.0, given, 0.5, 0.0)))


def _by_slice(fields: Tensor) -> Tensor:
    """Return contiguous fields with their slices as members, which a formula may stride over."""
    return fields.view(-1, fields.shape[2], 1, *fields.shape[3:])


class VolumeHalving(NamedTuple):
    """The like for any of a volume's axes: first within each slice, and then across them."""

    backend: Backend
    shape: Sequence[int]  # of the coarser volume

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        output = make(masses, (*masses.shape[:2], *self.shape))
        if masses.shape[2] == self.shape[0]:
            self.backend.perform(Restriction(output, masses))
            return output
        slices = make(masses, (*masses.shape[:3], *self.shape[1:]))
        self.backend.perform(Restriction(slices, masses))
        self.backend.perform(Restriction(_as_rows(output), _as_rows(slices)))
        return output

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        slices = values
        if output.shape[2] != self.shape[0]:
            slices = scratch(values, (*output.shape[:3], *self.shape[1:]))
            self.backend.perform(Prolongation(_as_rows(slices), _as_rows(values), not adds))
        self.backend.perform(Prolongation(output, slices, not adds, adds))


def _as_rows(fields: Tensor) -> Tensor:
    """Return fields with each slice as one row."""
    return fields.flatten(3).unsqueeze(2)
