"""Estimates what it costs to carry a defect away, by cancelling it within ever larger blocks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from se2cuda._inputs import widest
from se2cuda._traffic import upload
from se2cuda.kernels.box import Box
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.separable import Separable

MOST_ON_THE_HOST = 1 << 14  # positions; the many small steps of so few cost less than launches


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


def _blocks(cells: Tensor, axes: int) -> Tensor:
    """Return each block of 2 along the last axes on a new first axis, padded with zeros."""
    batch, sizes = cells.shape[:-axes], cells.shape[-axes:]
    room = [amount for size in sizes[::-1] for amount in (0, size % 2)]
    even, halves = pad(cells, room) if any(room) else cells, [(size + 1) // 2 for size in sizes]
    split = even.reshape(-1, *[size for half in halves for size in (half, 2)])
    corners = split.permute(*range(2, 2 * axes + 1, 2), 0, *range(1, 2 * axes, 2))
    return corners.reshape(2**axes, *batch, *halves)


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


def _share_paid(carried: Tensor, sparseness: Tensor, axes: int) -> Tensor:
    """Return the share of a jump's cost that mass pays to cross a block by a chain of short moves.

    sparseness is 1 over the least mass of any part of the block, for parts of 1, 2, 4, ... cells a
    side. The moves may be as long as a part is wide, and the fuller the parts, the less
    each one shifts.
    """
    levels = len(sparseness)
    sides = torch.logspace(1 - levels, 0, levels, 2, dtype=carried.dtype, device=carried.device)
    sides = sides.view(-1, *[1] * carried.dim())  # as shares of the largest
    crowding = (carried * sparseness).mul_(sides**axes).nan_to_num_(1)
    return crowding.add_(sides - 2.0 ** (1 - levels)).amin(0).clamp_max_(1)


def _across_blocks(
    rest: Tensor, masses: Tensor, lengths: Sequence[float], steps: Sequence[float], most: float
) -> Tensor:
    """Return what it costs to cancel signed masses between cells whose sides have these lengths.

    steps are the costs of 1, 2, 4, ... units of length.
    """
    device, axes = rest.device, len(lengths)
    both = torch.stack(torch.broadcast_tensors(rest, masses.to(rest)))
    rest, masses = both.cpu() if rest.numel() <= MOST_ON_THE_HOST else both
    paid = rest.new_zeros(rest.shape[:-axes])
    lines = (
        length * torch.arange(size, device=rest.device, dtype=rest.dtype)
        for length, size in zip(lengths, rest.shape[-axes:], strict=True)
    )
    places = torch.stack([axis.expand_as(rest) for axis in torch.meshgrid(*lines, indexing="ij")])
    sparseness = 1 / masses[None]
    for level, step in enumerate(steps):
        blocks = _blocks(torch.cat([rest[None], masses[None], places, sparseness]), axes)
        masses, sparseness = blocks[:, 1].sum(0), blocks[:, 2 + axes :].amax(0)
        (over, under), centres, squared = _lumps(blocks[:, 0], blocks[:, 2 : 2 + axes])
        carried, rest = over.minimum(under), over - under
        price = squared.mul_(step / 4**level).mul_(_share_paid(carried, sparseness, axes))
        paid += price.clamp_max_(most).mul_(carried).flatten(-axes).sum(-1)
        places = centres[0].where(rest > 0, centres[1])
        sparseness = torch.cat([sparseness, 1 / masses[None]])
    return paid if paid.device == device else upload(paid, device)


def _by_longest_jumps(rest: Tensor, steps: Sequence[float]) -> Tensor:
    """Return a quick bound on `_across_blocks` of a plane, as if mass crossed whole blocks."""
    planes, prices = [rest.reshape(-1, 1, *rest.shape[-2:])], []
    for level, step in enumerate(steps):
        planes.append(avg_pool2d(planes[-1], 2, ceil_mode=True, divisor_override=1))
        diagonal = sum((min(2 << level, side) - 1) ** 2 for side in rest.shape[-2:])
        prices.append(diagonal * step / 4**level / 2)
    left = torch.stack([plane.abs().sum((1, 2, 3)) for plane in planes], -1)
    return (left.diff().abs_() * rest.new_tensor(prices)).sum(-1).view(rest.shape[:-2])


def carrying_cost(
    operator: KernelOperator, defect: Tensor, b: Tensor, most: float, allowed: Tensor
) -> Tensor:
    """Return about what it costs to cancel signed masses [..., slices, H, W] of a plan to b.

    They cancel within ever larger blocks, and no mass pays more than `most` for its way.
    If all costs are sure to be under those allowed, it may overstate them up to that.
    """
    most = min(most, torch.finfo(defect.dtype).max)
    if isinstance(form := operator.form, Separable):
        if box := Box.around(defect.abs() + b, b, operator.traits):
            defect, b = box.crop(defect), box.crop(b)
        levels = range((max(defect.shape[-3:]) - 1).bit_length())
        steps, flat = [operator.eps * 4**level for level in levels], int(defect.shape[-3] == 1)
        defect, b = (x.squeeze(-3) if flat else x for x in (defect, b))
        return _across_blocks(defect, b, form[flat:], steps, most).to(widest(defect))
    copies = operator.orientations // defect.shape[-3]  # of a folded slice
    turn, *steps = _step_costs(operator, defect)
    rest, masses = copies * defect.sum(-3), b.sum(-3) * (operator.orientations // b.shape[-3])
    turned = copies * defect.abs().sum(-3) - rest.abs()
    cost = min(turn, most) * turned.sum((-2, -1), dtype=widest(rest)) / 2
    # On a GPU, the bound would take as many launches as it saves.
    if rest.is_cpu and ((bound := cost + _by_longest_jumps(rest, steps)) <= allowed).all():
        return bound
    return cost + _across_blocks(rest, masses, (1, 1), steps, most)
