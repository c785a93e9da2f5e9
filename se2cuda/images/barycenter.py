"""Barycenters of images: lift them, transport the ink or each sign of the score, and project."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_tensor, broadcast, check_values, count
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated, untraced
from se2cuda.engine.ranks import Ranks
from se2cuda.images.grid import (
    LEAST_SIDE,
    barycenter_kernel,
    budgeted_side,
    resized,
    working_size,
)
from se2cuda.images.parts import at_unit_peak, check_lift, signed_part
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.grid import unfolded
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.volume import check_lifts
from se2cuda.lifting.ink import distinct_ink
from se2cuda.lifting.scores import distinct_scores, distinct_slices
from se2cuda.solvers.barycenter import as_weights, footprint, solve_barycenter
from se2cuda.solvers.barycenter_solve import Barycenters, Keep, Solved, weight_total
from se2cuda.solvers.job import MAX_ITER, Effort, Job
from se2cuda.solvers.request import first_index

BARE, BARE_IN_A_DRAWING = 0.05, 0.4  # the ink of a bare pixel, and how many are so at least
PIXELS_AT_ONCE = 1 << 18
LEAST_INK = 1e-4  # less is left only if the two parts cancel, as in an image with no structure


def at_mass_one(images: Tensor) -> Tensor:
    images = at_unit_peak(images, (-2, -1))  # so that the sum stays in range
    return images / images.sum((-2, -1), keepdim=True)


def _as_images(given: Any, ranks: Ranks) -> Tensor:
    images = as_tensor(given, "images")
    if images.dim() < 3 or 0 in images.shape[-3 if ranks.alone else -2 :]:
        raise ValueError(
            "images must have the shape [..., n, H, W] with none of those axes empty, "
            f"not {list(images.shape)}"
        )
    return images


class ImageProblems:
    """A batch of barycenters, of whose images this process may hold only a shard.

    Making one checks the arguments of `image_barycenter`, and settles the grid: the given one,
    or else the largest within the budget if it is budgeted, or else that of the images.
    """

    def __init__(
        self,
        images: Any,
        weights: Any,
        *,
        kernel: Kernel | None,
        grid: int | None,
        budgeted: bool,
        orientations: int,
        tol: float,
        max_iter: int,
        progress: bool,
        lift: str = "score",
        group: Any = None,
        differentiable: bool = False,
    ) -> None:
        self.ranks = ranks = Ranks(group, images)
        self.kernel, self.budgeted, self.differentiable = kernel, budgeted, differentiable
        self.lift = lift

        def check_arguments() -> None:
            if differentiable and group is not None:
                raise ValueError("differentiable together with a group is not supported")
            check_lift(lift)
            self.job = Job.checked("image_barycenter", tol, max_iter, progress)
            self.images = _as_images(images, ranks)
            self.orientations = count(orientations, "orientations")
            check_lifts(kernel, self.orientations)
            self.grid = None if grid is None else count(grid, "grid")
            self.weights = as_weights(weights, self.images.shape[-3], self.images, "images")
            self.batch = broadcast(images=self.images.shape[:-3], weights=self.weights.shape[:-1])
            self._operator(self.images.shape[-2:])

        ranks.together(check_arguments)
        self.shards = self._agree()
        self.size = working_size(self.images.shape[-2:], self.grid or self._default_side())
        self.operator = self._operator(self.size)
        ranks.together(self._check_images)
        self.weights = self.weights / weight_total(self.weights, ranks)

    def _kernel(self, size: tuple[int, ...]) -> Kernel:
        if self.kernel is None:
            return barycenter_kernel(max(size), self.orientations, self.lift)
        return self.kernel

    def _operator(self, size: tuple[int, ...]) -> KernelOperator:
        return operator_for(self._kernel(size), self.orientations)

    def _agree(self) -> list[int]:
        """Check that all ranks have the same arguments, and return how many images each has."""
        shape = self.images.shape
        self.ranks.agree(
            **{
                "the shape of an image": (shape[:-3], shape[-2:]),
                "the type of the images": self.images.dtype,
                "the batch shape of the weights": self.weights.shape[:-1],
                "kernel": (self.kernel is None, self._operator(shape[-2:]).form.identity),
            },
            grid=self.grid,
            lift=self.lift,
            orientations=self.orientations,
            tol=self.job.tol,
            max_iter=self.job.max_iter,
        )
        shards = self.ranks.gather(shape[-3])
        if not sum(shards):
            raise ValueError("images must not be empty on every rank")
        return shards

    def _memory(self, size: tuple[int, ...], members: int) -> int:
        operator, like = self._operator(size), self.images
        folds = operator.traits.folds
        field = distinct_slices(self.orientations) if folds else self.orientations, *size
        scores = like.shape[:-3].numel() * members * math.prod(field) * like.element_size()
        solving = footprint(self.batch.numel(), members)
        return scores + solving.size(operator, field, like, self.job.tol)

    def _default_side(self) -> int:
        """Return the grid's side for the images of all ranks, so that shards change nothing."""
        size, members = self.images.shape[-2:], sum(self.shards)
        if not self.budgeted or max(size) <= LEAST_SIDE:
            return max(size)
        weighted = self.ranks.sum(self.weights.count_nonzero(-1)).expand(self.batch)
        return budgeted_side(
            size, members, weighted, self.orientations, lambda grid: self._memory(grid, members)
        )

    def _check_images(self) -> None:
        images = self.images
        require_memory(self.job.name, self._memory(self.size, images.shape[-3]), images.device)
        check_values(images, "images")
        if (blank := images.amax((-2, -1)) == 0).any():
            raise ValueError(f"images{first_index(blank)} is blank: it has zero total mass")

    def solve(self, sharpen: bool | None, keep: Keep | None = None) -> tuple[Tensor, list[Any]]:
        """Return the barycenters on the grid, with mass 1.

        Beside them is what `keep` has made of each group's plans, of the positive parts.
        """
        self.ranks.agree(sharpen=sharpen if sharpen is None else bool(sharpen))
        is_signed = self.lift == "score" and self.orientations > 2  # flat wavelets leave one sign
        with self.job.solving((1 + is_signed) * self.batch.numel()) as job:
            (plus, residual, effort, kept), plus_mass = self._transported(job, 1, keep)
            if not is_signed:
                job.verdict(residual, effort)
                return at_mass_one(plus), kept
            (minus, other_residual, other_effort, _), minus_mass = self._transported(job, -1, None)
        job.verdict(residual.maximum(other_residual), effort.beside(other_effort))
        if not sharpen:
            share = minus_mass / plus_mass
            share = share.where(~self._are_drawings(), 1) if sharpen is None else share
            minus = minus * share[..., None, None]
        ink = (plus - minus).clamp_min(0)
        is_cancelled = ink.sum((-2, -1), keepdim=True) < LEAST_INK
        return at_mass_one(torch.where(is_cancelled, plus, ink)), kept

    def _are_drawings(self) -> Tensor:
        """Return for each problem whether its images are mostly bare ground."""
        flat = self.images.detach().flatten(0, -3)
        bare = flat.new_empty(len(flat))
        at_once = max(PIXELS_AT_ONCE // flat.shape[1:].numel(), 1)
        for shares, images in zip(bare.split(at_once), flat.split(at_once), strict=True):
            low, high = (extreme((1, 2), keepdim=True) for extreme in (images.amin, images.amax))
            shares.copy_((images - low < BARE * (high - low)).to(images.dtype).mean((1, 2)))
        total = self.ranks.sum(bare.view(self.images.shape[:-2]).sum(-1))
        return total > BARE_IN_A_DRAWING * sum(self.shards)

    def lifted(self, images: Tensor) -> Tensor:
        """Return the lift of images on the grid, without the slices that repeat."""
        lift = distinct_ink if self.lift == "ink" else distinct_scores
        return lift(images, self.orientations)

    def _part(self, sign: int) -> tuple[Tensor, Tensor]:
        """Return that part of the lifts, without the slices that repeat, and its masses."""
        flat, slices = self.images.flatten(0, -3), distinct_slices(self.orientations)
        part, masses = flat.new_empty(len(flat), slices, *self.size), flat.new_empty(len(flat))
        at_once = max(PIXELS_AT_ONCE // flat.shape[1:].numel(), 1)
        for start in range(0, len(flat), at_once):
            chunk = slice(start, start + at_once)
            images = at_mass_one(resized(at_mass_one(flat[chunk]), self.size))
            part[chunk], masses[chunk] = signed_part(self.lifted(images), sign)
        leading = self.images.shape[:-2]
        return part.view(*leading, slices, *self.size), masses.view(leading)

    def _transported(self, job: Job, sign: int, keep: Keep | None) -> tuple[Solved, Tensor]:
        """Return one sign's barycenters, projected and with mass 1, and its mean mass."""
        part, masses = self._part(sign)
        shares = self.weights * (masses > 0)  # a part with no mass has no weight
        total = self.ranks.sum(shares.sum(-1, keepdim=True))
        mass = self.ranks.sum((shares * masses).sum(-1)).to(part.dtype)
        if not total.any():
            return Solved(part.new_zeros(*mass.shape, *self.size), 0 * mass, Effort(), []), mass
        shares = torch.where(total > 0, shares / total.where(total > 0, 1), self.weights)
        if self.differentiable:
            measures = unfolded(part, self.orientations)
            measures = measures / measures.sum(GRID, keepdim=True)
            found = solve_barycenter(lambda: job, measures, self._kernel(self.size), shares)
            solved = Solved(found.measure, found.residual, found.effort, [])
        else:
            given = part if self.operator.traits.folds else unfolded(part, self.orientations)
            solver = Barycenters(job, self.operator, self.ranks, max(self.shards))
            solved = solver.solve(given, shares, keep)
        return solved._replace(centres=solved.centres.sum(-3) * (total > 0)[..., None]), mass


def _image_barycenter(images: Any, weights: Any, *, sharpen: bool | None, **options: Any) -> Tensor:
    problems = ImageProblems(images, weights, budgeted=options["kernel"] is None, **options)
    return at_mass_one(resized(problems.solve(sharpen)[0], problems.images.shape[-2:]))


_with_graph = untraced("image_barycenter")(_image_barycenter)
_detached = undifferentiated("image_barycenter without differentiable=True")(_image_barycenter)


def image_barycenter(
    images: Any,
    weights: Any = None,
    *,
    kernel: Kernel | None = None,
    grid: int | None = None,
    lift: str = "score",
    orientations: int = 16,
    sharpen: bool | None = None,
    differentiable: bool = False,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    group: Any = None,
    progress: bool = False,
) -> Tensor:
    """Return the barycenter on SE(2) of images, as an image [..., H, W] of mass 1.

    Args:
        images: [..., n, H, W], not negative, with ink as mass. Their totals may differ.
        weights: [..., n], as for `barycenter`. [T, n] gives a path.
        kernel: in cells of the grid. By default one that suits its size.
        grid: transport on at most this many cells a side, and scale back. With a kernel, the
            default is the images' own grid. Without one it is the largest, from 64 to 1,024, within
            a fixed budget: on two cores, up to a minute or so a barycenter, and 3 GiB.
        lift: "score" transports both signs of `lift_image`, and suits different drawings. "ink"
            transports `lift_ink`, and suits one drawing that has moved, bent or turned a little.
        orientations: how many to lift to. 1 gives the barycenter on the plane.
        sharpen: give the negative part of the score as much mass as the positive part, which thins
            strokes. Without it, each has the mass that it has in the inputs. By default drawings
            are sharpened, and photographs are not. The ink lift has no negative part, and ignores
            this.
        differentiable: keep the plans, so that the result is differentiable once, by the images,
            the weights and a learned kernel. Otherwise it is detached. Not with a group.
        tol, max_iter, group, progress: as for `barycenter`.
    """
    return (_with_graph if differentiable else _detached)(
        images,
        weights,
        kernel=kernel,
        grid=grid,
        lift=lift,
        orientations=orientations,
        sharpen=sharpen,
        differentiable=differentiable,
        tol=tol,
        max_iter=max_iter,
        group=group,
        progress=progress,
    )
