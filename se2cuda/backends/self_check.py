"""Holds a backend against the reference on a tiny case."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.formulas import FORMULAS
from se2cuda.backends.hop_tables import hop_tables
from se2cuda.backends.interface import Backend, Lines, Pruning
from se2cuda.backends.operations import (
    TILE,
    Cellwise,
    Ground,
    Hop,
    Prolongation,
    Restriction,
)
from se2cuda.backends.pose_operations import MEANS, PoseSum
from se2cuda.backends.quasi_newton import LONGEST_HISTORY, STATE_PARTS, QuasiNewtonStep, Rows
from se2cuda.backends.recording import Recorder
from se2cuda.backends.reference import ReferenceBackend
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.hops import HopCost, clear_hops
from se2cuda.geometry.table import CostTable

SMOOTH, SHARP = HalfAngle(0.7, 1.1, 0.8, 3), HalfAngle(1.0, 7.0, 0.8, 3)
THIN, PLANE = HalfAngle(0.04, 0.3, 0.5, 3), HalfAngle(0.7, 1.1, 0.8, 1)
FOLDED, MANY_TURNS = HalfAngle(0.7, 1.1, 0.8, 4), HalfAngle(1.4, 2.2, 0.8, 9)
DTYPES = (torch.float32, torch.float64)
ALLOWED = 64  # roundings of the largest value


def _noise(like: Tensor, *shape: int) -> Tensor:
    """Return noise that is the same on every device, without touching torch's generator."""
    steps = torch.arange(math.prod(shape), dtype=torch.float64, device="cpu")
    return (steps * steps).sin().view(shape).to(like)


def _quasi_newton(backend: Backend, f: Tensor, slots: int) -> Tensor:
    """Return the point after some steps up a parabola, with a first guess that is far too long."""
    best, rows = f.flatten(1)[:, None, None, None], Rows.of(slots)
    x, history = torch.zeros_like(best), best.new_zeros(len(f), rows.base + 1, *best.shape[2:])
    state, aim = f.new_zeros(len(f), 1, 1, 1, sum(STATE_PARTS)), f.new_zeros(len(f), 1, 1, 1, 1)
    step, gradient = history[:, rows.gradients - 1, None], history[:, -2, None]
    for count in range(8):
        step.copy_(gradient.copy_((best - x) * (2 + best)) * (1.0 if count else 0.25))
        terms = history[:, : rows.gradients] * gradient, history[:, rows.gradients : -2] * step
        numbers = torch.cat(terms, 1).sum(4, keepdim=True).transpose(1, 4), state, aim + 1, aim
        backend.perform(QuasiNewtonStep(x, history, *numbers, count == 7, 0.8, 4, 12, 100))
    return x


def _formulas(backend: Backend, f: Tensor) -> Tensor:
    """Return each formula's values, scaled to about 1, for arguments that broadcast each way."""
    plans = f[:, :, None, :2]
    cells, found = plans.flip(4).abs() + 0.2, f.new_empty(len(f), len(FORMULAS), *plans.shape[1:])
    arguments = plans + 1.1, cells[:, :1], cells[..., :1, :1], 0.3, cells[:1]
    for k, formula in enumerate(FORMULAS):
        backend.perform(Cellwise(formula, found[:, k], arguments[: formula.__code__.co_argcount]))
    return found.asinh()


def _reductions(backend: Backend, f: Tensor) -> Tensor:
    """Return sums and peaks over the members, and over enough cells to need a second launch."""
    plans, parts = f[:, :, None].repeat(1, 1, 7, 1, 1), []
    for like, highest in product((plans[:, :1], plans[..., :1, :1, :1]), (False, True)):
        parts.append(like.new_empty(like.shape))
        backend.perform(Cellwise(formulas.product, parts[-1], (plans, plans), highest))
    return torch.cat([part.flatten(1) for part in parts], 1).log1p()


def _rough_step(backend: Backend, f: Tensor) -> Tensor:
    """Return a rough stencil, and the steps after it that a backend may join in fewer launches."""
    f = f[:, :, :7].repeat(1, 3, 1, 1)
    logs, measures = 20 * f, f.abs()[:, None] + 0.1
    scaled, totals = torch.empty_like(measures), f.new_empty(len(f), 1, 1, 1, 1)
    log_factor, recorder = torch.full_like(totals, 0.5), Recorder(f.device)

    def step() -> Tensor:
        arrived = backend.log_apply(logs, MANY_TURNS, 16.6, Pruning(rough=True))[:, None]
        backend.perform(Cellwise(formulas.scaling, scaled, (measures, log_factor, arrived, -0.5)))
        backend.perform(Cellwise(formulas.same, totals, (scaled,), highest=True))
        backend.perform(Cellwise(formulas.affine, scaled, (scaled, 1.0, totals, -1.0, 0.0)))
        return arrived

    for _ in range(3):  # by when it may be replayed as a graph
        scaled.zero_()
        arrived = recorder.run("step", step)
    return torch.cat([arrived, scaled], 1)


def _transfers(backend: Backend, f: Tensor) -> Tensor:
    """Return the field's tiles, and the field after a trip to the coarser grid."""
    fine = f[:, :, None].clone()
    coarse, tiles = (torch.zeros_like(fine[..., ::step, ::step]) for step in (2, TILE))
    backend.perform(Restriction(coarse, fine))
    backend.perform(Restriction(tiles, fine, pools=True))
    backend.perform(Prolongation(fine, coarse, adds=True))
    backend.perform(Restriction(rows := fine.new_empty(fine[..., ::2, :].shape), fine))
    backend.perform(Prolongation(fine, rows))
    return torch.cat([fine.flatten(1), tiles.flatten(1)], 1)


def _hop(backend: Backend, f: Tensor, by_pose: bool = False) -> Tensor:
    """Return a hop past a wall, whose turns cost so much that some sums go term by term."""
    cost, walls = HopCost(0.7, 1.1, 6.0, 1.5, True, 0.6), np.eye(9, 18, 3, bool)
    offsets, logs = cost.offsets(9, 18), (f * torch.arange(18).to(f) * 25)[:, None]
    clear = torch.from_numpy(clear_hops(walls, offsets))[None, None].to(f.device)
    tables, output = hop_tables(offsets, cost.gains(3, offsets), f), torch.empty_like(logs)
    one = f[None, :1].contiguous()
    ground = Ground(one, -2 * one, 9 * one[:, :, 1:2], 9 * one.abs() if by_pose else None)
    backend.perform(Hop(output, logs, *ground, one[:, :, :1] > -0.9, clear, 1, *tables))
    return output


def _pose_sums(backend: Backend, f: Tensor) -> Tensor:
    """Return the sums between two rows of poses, some of whose tiles are skipped, with means."""
    steps = torch.arange(45).to(f)[:, None] * torch.arange(1, 4).to(f) / 4  # these add exactly
    scatter = (64 * f).round().view(len(f), 1, 1, -1, 3) / 64
    poses, others = (scatter[:, :, :, k : k + 45] + steps for k in (0, 45))
    logs, weights = 3 * f.view(len(f), 1, 1, 1, -1)[..., :45], (0.7, 1.1, 0.8)
    logs[..., 5], found = -math.inf, f.new_empty(len(f), 2, 1, 1, 45)
    means = f.new_empty(len(f), 1, 1, MEANS, 45)
    backend.perform(PoseSum(found[:, :1], poses, logs, others, *weights, 40.0))
    backend.perform(PoseSum(found[:, 1:], others, logs, poses, *weights, means=means))
    return torch.cat([found.flatten(1), means.flatten(1)], 1)


def _where_wanted(backend: Backend, f: Tensor) -> Tensor:
    """Return a log-domain convolution in which the first row of tiles is not wanted."""
    tiles = f[..., ::TILE, ::TILE].contiguous()
    tiles[..., 0, :] = -math.inf
    return backend.log_apply(9 * f, SMOOTH, math.inf, Pruning(log_masses=tiles))[..., TILE:, :]


def _from_kept_pairs(backend: Backend, f: Tensor) -> Tensor:
    """Return a pruned convolution from its pair lists, at the lowest cut that keeps any."""
    lists = f.new_zeros(*f[..., ::TILE, ::TILE].shape, 32, dtype=torch.int32)
    pruning = Pruning(math.log(torch.finfo(f.dtype).eps) + 1.5, pair_lists=lists)
    backend.log_apply(9 * f, SMOOTH, math.inf, pruning)
    return backend.log_apply(9 * f + 1, SMOOTH, math.inf, pruning._replace(searches=False))


def _table_sum(backend: Backend, f: Tensor) -> Tensor:
    """Return a tabulated convolution of a corner of the field, for a cost that grows linearly."""
    steps = torch.arange(-7, 8, dtype=torch.float64, device="cpu")
    with torch.device("cpu"):
        table = CostTable.of(
            torch.stack([9 * steps[4:11, None].hypot(steps) + k for k in (0, 1)])[:, None],
            f.dtype,
            f.device,
        )
    return backend.table_log_apply(40 * f[..., :3, :7], table)


def _min_plus(backend: Backend, f: Tensor) -> Tensor:
    """Return a min-plus convolution with its winners and both gradients.

    The inputs are eighths, which add exactly, so every backend meets the same ties.
    """
    field, bank = ((8 * x).round() / 8 for x in (f, _noise(f, 1, 3, 3, 3, 5)))
    winners = torch.empty_like(f, dtype=torch.int32)
    output = backend.min_plus(field, bank, False, winners)
    by_input = backend.min_plus_input_gradient(winners, field, bank.shape)
    by_bank = backend.min_plus_bank_gradient(winners, field, bank.shape) / len(f)
    parts = output, winners.to(f), by_input, by_bank.expand(len(f), -1, -1, -1, -1)
    return torch.cat([part.flatten(1) for part in parts], 1)


OPERATIONS: dict[str, Callable[[Backend, Tensor], Tensor]] = {
    "apply": lambda b, f: b.apply(f, SMOOTH, 16.6),
    "log stencil": lambda b, f: b.log_apply(9 * f, SMOOTH, 16.6),
    "rough stencil": _rough_step,
    "log_apply": lambda b, f: b.log_apply(f.clamp_min(0).log() * 40, SMOOTH, math.inf),
    "pruned log_apply": _where_wanted,
    "kept pairs": _from_kept_pairs,
    "narrow log_apply": lambda b, f: b.log_apply(40 * f, SHARP, math.inf),
    "plane": lambda b, f: b.apply(f[:, :1].contiguous(), PLANE, 16.6),
    "folded": lambda b, f: b.apply(f[:, :2, :, :16].contiguous(), FOLDED, 16.6),
    "sheared passes": lambda b, f: b.apply(f.abs().repeat(1, 1, 2, 2), THIN, 37.0),
    "table": _table_sum,
    "line pass": lambda b, f: b.line_pass(
        f[:, :1].contiguous(), Lines(5, 0.4, 0.9, -1), 16.6, False
    ),
    "log line pass": lambda b, f: b.line_pass(
        40 * f[:, :1], Lines(5, 0.4, 0.9, -1), math.inf, True
    ),
    "convolve": lambda b, f: b.convolve(f, _noise(f, 1, 3, 3, 3, 5)),
    "plane convolve": lambda b, f: b.convolve(f[:, :1].contiguous(), _noise(f, 1, 1, 1, 3, 5)),
    "two orientations": lambda b, f: b.convolve(f[:, :2].contiguous(), _noise(f, 1, 2, 1, 3, 5)),
    "bank gradient": lambda b, f: b.bank_gradient(f, f.flip(3), (1, 3, 3, 3, 5)) / len(f),
    "min-plus": _min_plus,
    "dilation": lambda b, f: b.min_plus(f, _noise(f, 1, 3, 1, 5, 3), True, None),
    "quasi-Newton steps": lambda b, f: _quasi_newton(b, f, LONGEST_HISTORY),
    "with a short history": lambda b, f: _quasi_newton(b, f, 1),
    "formulas": _formulas,
    "reductions": _reductions,
    "transfers": _transfers,
    "sums over poses": _pose_sums,
    "hop": _hop,
    "surcharged hop": lambda backend, f: _hop(backend, f, by_pose=True),
}


def field_of(dtype: torch.dtype) -> Tensor:
    return _noise(torch.empty(0, dtype=dtype, device="cpu"), 1, 3, 9, 18)


def worst_error(
    backend: Backend,
    device: torch.device,
    batches: tuple[int, ...],
    dtypes: tuple[torch.dtype, ...] = DTYPES,
) -> float:
    """Return a backend's worst error, in roundings of the largest value.

    Raise RuntimeError if that is more than rounding can explain.

    Each batch repeats one field; larger ones reach the tilings that a full GPU uses.
    """
    worst = 0.0
    for dtype in dtypes:
        field = field_of(dtype)
        for name, operation in OPERATIONS.items():
            with torch.autocast("cpu", enabled=False):
                exact = operation(ReferenceBackend(), field.double())
            unit = torch.finfo(dtype).eps * exact[exact.isfinite()].abs().max().item()
            for batch in batches:
                found = operation(backend, field.to(device).repeat(batch, 1, 1, 1)).cpu()
                error = torch.where(found == exact, 0, found - exact).abs().max().item() / unit
                if not error <= ALLOWED:
                    raise RuntimeError(
                        f"it failed its self-check: {name} in {dtype} on a batch of {batch} is "
                        f"off by {error:.3g} roundings"
                    )
                worst = max(worst, error)
    return worst
