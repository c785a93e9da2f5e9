"""Goes on with a transport until its value is right too, and not only its marginals.

A share of the mass that is under tol can be most of the value, if it has far to go. So the error of
the value is estimated, as the cost of carrying away what the marginals still lack.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from se2cuda._traffic import upload
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.dual import Dual, Transport, total
from se2cuda.solvers.job import Job
from se2cuda.solvers.symmetry import unfolded
from se2cuda.solvers.transport_solve import solve_transport

# The estimate may be this share of the answer, or as many times tol. It is about twice the error.
LEAST_SHARE, SHARE_A_TOL = 8e-3, 8
SMALLEST_ANSWER = 1e-3  # of eps times the mass; one near 0 is held to this much instead
MARGIN = 0.3  # by which a further solve aims under what seems enough, so that few are needed
MOST_ON_THE_HOST = 1 << 14  # positions; the many small steps of so few cost less than launches
FINEST_TOL = 1e-11  # about what float64 can reach on a large grid

Found = TypeVar("Found", bound=Dual)
# Solves between a and b as a job, to these tols, and from any log v.
Solve = Callable[[Job, Tensor, Tensor, Tensor | None, Tensor | None], Found]


def _step_costs(operator: KernelOperator, like: Tensor) -> list[float]:
    """Return about the cost of a quarter turn, and of steps of 1, 2, 4, ... cells."""
    slices, height, width = like.shape[-3:]
    sizes = [2**level for level in range((max(height, width) - 1).bit_length())]
    if isinstance(form := operator.form, Fused):
        lengths = form.turn * math.pi / 2, *(max(form.along, form.across) * size for size in sizes)
        return [operator.eps * length * length for length in lengths]
    # Any other kernel tells by the costs from one cell, which has mass and so is in no wall.
    flat = like.reshape(-1, slices * height * width)
    cell = int(flat.abs().sum(0).argmax())
    dirac = torch.full_like(flat[0], -math.inf)
    dirac[cell] = 0
    gains = operator(dirac.view(slices, height, width))
    costs = (operator.eps * (gains.max() - gains)).nan_to_num(0, 0, 0)
    k, y, x = cell // (height * width), cell // width % height, cell % width
    near = (costs[k, max(y - s, 0) : y + s + 1, max(x - s, 0) : x + s + 1].max() for s in sizes)
    return list(torch.stack([costs[:, y, x].max() / 4, *near]).tolist())


def _blocks(cells: Tensor) -> Tensor:
    """Return each 2 x 2 of the cells [..., H, W] along a new first axis, padded with zeros."""
    *batch, height, width = cells.shape
    even = pad(cells, (0, width % 2, 0, height % 2)) if (height | width) % 2 else cells
    rows, columns = (height + 1) // 2, (width + 1) // 2
    corners = even.reshape(-1, rows, 2, columns, 2).permute(2, 4, 0, 1, 3)
    return corners.reshape(4, *batch, rows, columns)


def _lumps(parts: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the excess of each block and what it lacks, [2, ...], and the centres of the two.

    The third is the mean squared distance between them.
    """
    signed = torch.stack([parts, -parts]).clamp_min_(0)
    masses = signed.sum(1, keepdim=True)
    shares = (signed / masses).nan_to_num_(0).unsqueeze(2)
    centres = (shares * places).sum(1)
    variances = (places - centres[:, None]).square_().mul_(shares).sum((0, 1, 2))
    return masses[:, 0], centres, variances + centres.diff(dim=0).square_().sum((0, 1))


def _share_paid(carried: Tensor, sparseness: Tensor) -> Tensor:
    """Return the share of a jump's cost that mass pays to cross a block by a chain of short moves.

    sparseness is 1 over the least mass of any part of the block, for parts of 1, 2, 4, ... cells a
    side. The moves may be as long as a part is wide, and the fuller the parts, the less
    each one shifts.
    """
    levels = len(sparseness)
    sides = torch.logspace(1 - levels, 0, levels, 2, dtype=carried.dtype, device=carried.device)
    sides = sides.view(-1, *[1] * carried.dim())  # as shares of the largest
    crowding = (carried * sparseness).mul_(sides * sides).nan_to_num_(1)
    return crowding.add_(sides - 2.0 ** (1 - levels)).amin(0).clamp_max_(1)


def carrying_cost(operator: KernelOperator, defect: Tensor, b: Tensor, most: float) -> Tensor:
    """Return about what it costs to cancel signed masses [..., slices, H, W] of a plan to b.

    They cancel within ever larger blocks, and no mass pays more than `most` for its way.
    """
    copies = operator.orientations // defect.shape[-3]  # of a folded slice
    turn, *steps = _step_costs(operator, defect)
    most = min(most, torch.finfo(defect.dtype).max)
    rest, masses = copies * defect.sum(-3), b.sum(-3) * (operator.orientations // b.shape[-3])
    cost = min(turn, most) * (copies * total(defect.abs()) - total(rest.abs().unsqueeze(-3))) / 2
    both = torch.stack(torch.broadcast_tensors(rest, masses.to(rest)))
    rest, masses = both.cpu() if rest.numel() <= MOST_ON_THE_HOST else both
    paid = rest.new_zeros(rest.shape[:-2])
    axes = (torch.arange(size, device=rest.device, dtype=rest.dtype) for size in rest.shape[-2:])
    places = torch.stack([axis.expand_as(rest) for axis in torch.meshgrid(*axes, indexing="ij")])
    sparseness = 1 / masses[None]
    for level, step in enumerate(steps):
        blocks = _blocks(torch.cat([rest[None], masses[None], places, sparseness]))
        masses, sparseness = blocks[:, 1].sum(0), blocks[:, 4:].amax(0)
        (over, under), centres, squared = _lumps(blocks[:, 0], blocks[:, 2:4])
        carried, rest = over.minimum(under), over - under
        price = squared.mul_(step / 4**level).mul_(_share_paid(carried, sparseness))
        paid += price.clamp_max_(most).mul_(carried).sum((-2, -1))
        places = centres[0].where(rest > 0, centres[1])
        sparseness = torch.cat([sparseness, 1 / masses[None]])
    return cost + (paid if paid.device == cost.device else upload(paid, cost.device))


def _merged(whole: Any, part: Any, where: Tensor) -> Any:
    """Return a result with the problems of `part` in their places."""
    if isinstance(whole, Dual):
        names = (field.name for field in dataclasses.fields(whole))
        pairs = {name: (getattr(whole, name), getattr(part, name)) for name in names}
        return type(whole)(**{name: _merged(*pair, where) for name, pair in pairs.items()})
    if isinstance(whole, tuple):
        return tuple(_merged(*pair, where) for pair in zip(whole, part, strict=True))
    if whole is None or not part.dim():  # as a slope is that was not asked for
        return whole
    if part.dim() > 3 and part.shape[-3] != whole.shape[-3]:  # only these few could be folded
        part = unfolded(part, whole.shape[-3])
    merged = whole.to(torch.promote_types(whole.dtype, part.dtype), copy=True)
    merged[where.to(merged.device)] = part.to(merged)
    return merged


def mean_mass(operator: KernelOperator, a: Tensor, b: Tensor) -> Tensor:
    """Return that of each two measures, which may be folded."""
    return (total(a) + total(b)) * (operator.orientations // a.shape[-3]) / 2


def allowed_error(job: Job, operator: KernelOperator, answers: Tensor, masses: Tensor) -> Tensor:
    """Return how far each answer may be off, for measures of these masses."""
    share = max(LEAST_SHARE, SHARE_A_TOL * job.tol)
    return share * answers.abs().maximum(SMALLEST_ANSWER * operator.eps * masses)


def solve_to_value(
    job: Job,
    operator: KernelOperator,
    solve: Solve[Found],
    measures: tuple[Tensor, Tensor],
    penalties: list[float],
    tols: Tensor | None = None,
    offset: Tensor | float = 0.0,
) -> tuple[Found, Tensor]:
    """Return the solved transports, and which of their values max_iter has left in doubt.

    The answer that must be right is each value less the offset.
    """
    earlier, job.n_iter = job.n_iter, 0
    found = solve(job, *measures, tols, None)
    spent, job.n_iter = job.n_iter, max(earlier, job.n_iter)
    doubtful = torch.zeros_like(found.value, dtype=torch.bool)
    if not job.tol or found.defect is None or not doubtful.numel():
        return found, doubtful
    a, b = torch.broadcast_tensors(*measures)
    masses, finest = mean_mass(operator, a, b), max(torch.finfo(a.dtype).eps, FINEST_TOL)
    aims = found.value.new_full(masses.shape, job.tol) if tols is None else tols.to(found.value)
    errors = carrying_cost(operator, found.defect, b, 2 * min(penalties))
    while True:
        excess = errors / allowed_error(job, operator, found.value - offset, masses)
        # A problem that has missed its tol is reported as that.
        doubtful = (excess > 1) & (aims > finest) & (found.residual <= job.tol)
        if spent >= job.max_iter or not doubtful.any():
            job.leaves_doubt |= bool(doubtful.any())
            return found, doubtful
        reached = aims.minimum(found.residual.to(aims))
        aims = (reached * MARGIN / excess).clamp_min(finest).where(doubtful, aims)
        further = Job(job.name, job.tol, job.max_iter - spent, False)
        assert found.log_v is not None
        ends = a[doubtful], b[doubtful]
        part = solve(further, *ends, aims[doubtful].cpu(), found.log_v[doubtful])
        assert part.defect is not None
        errors[doubtful] = carrying_cost(operator, part.defect, ends[1], 2 * min(penalties))
        found, spent = _merged(found, part, doubtful), spent + max(further.n_iter, 1)
        job.continued(further, spent)


def solve_transport_to_value(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    learning: bool,
    potential: Tensor | None = None,
) -> tuple[Transport, Tensor]:
    """Return `solve_to_value` for `solve_transport`."""

    def solve(
        own: Job, a: Tensor, b: Tensor, tols: Tensor | None, start: Tensor | None
    ) -> Transport:
        return solve_transport(
            own, operator, a, b, penalties, potential, tols=tols, learning=learning, start=start
        )

    return solve_to_value(job, operator, solve, (a, b), penalties)
