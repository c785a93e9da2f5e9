"""What all solvers do around the loop: check measures, cut a batch into groups, and report."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from se2cuda._inputs import capturing, check_values, count, real
from se2cuda.solvers import loop
from se2cuda.solvers.plans import Plans, fields_at_once

MAX_ITER = 10_000


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped with a residual above its tolerance."""


def first_index(mask: Tensor) -> str:
    return str(mask.nonzero()[0].tolist()) if mask.dim() else ""


def total_mass(measures: Tensor, name: str) -> Tensor:
    """The mass of each measure [..., N, H, W], once it is known to be one."""
    check_values(measures, name)
    mass = measures.sum((-3, -2, -1))
    if not capturing(mass):
        if (mass == 0).any():
            raise ValueError(f"{name}{first_index(mass == 0)} has zero total mass")
        if (unusable := ~(mass + 1 / mass).isfinite()).any():
            which = name + first_index(unusable)
            raise ValueError(f"the total mass of {which} is beyond the range of {mass.dtype}")
    return mass


def check_balance(masses: Tensor, name: str, *given: Any) -> None:
    """Masses [..., n] may differ by what normalising the given arrays could have left."""
    types = [str(getattr(array, "dtype", "")) for array in given]
    slack = 1e-6 if masses.dtype == torch.float64 else 1e-4
    for rough, rounding in (("float32", 1e-4), ("float16", 2e-3), ("bfloat16", 2e-2)):
        slack = rounding if any(dtype.endswith(rough) for dtype in types) else slack
    low, high = masses.amin(-1), masses.amax(-1)
    if not capturing(masses) and (unequal := high - low > slack * high).any():
        raise ValueError(
            f"{name} must have equal total masses, not {low[unequal][0]:.7g} and "
            f"{high[unequal][0]:.7g}; divide each by its sum"
        )


def folded(*fields: Tensor) -> tuple[Tensor, ...]:
    """The first halves of the fields if all repeat after a half turn, or else the fields."""
    half, odd = divmod(fields[0].shape[-3], 2)
    if odd or capturing(fields[0]) or not all(torch.equal(*f.split(half, -3)) for f in fields):
        return fields
    return tuple(field.narrow(-3, 0, half) for field in fields)


def unfolded(field: Tensor, orientations: int) -> Tensor:
    return field if field.shape[-3] == orientations else torch.cat([field, field], -3)


def rows(tensor: Tensor, item_axes: int, batch: torch.Size, group: slice) -> Tensor:
    """Some items of a tensor that is broadcast to the batch. A single item is not copied."""
    spread = tensor.expand((*batch, *tensor.shape[tensor.dim() - item_axes :]))
    flat: Any = group.start
    if group.stop - group.start > 1:
        flat = torch.arange(group.start, group.stop, device=tensor.device)
    index: list[Any] = []
    for size in reversed(batch):
        index.insert(0, flat % size)
        flat = flat // size
    items = spread[tuple(index)]
    return items if group.stop - group.start > 1 else items[None]


class Job:
    """One call of a solver. Use it as a context, so that its progress bar is closed."""

    def __init__(self, name: str, tol: float, max_iter: int, progress: bool) -> None:
        self.name, self.tol, self.max_iter = name, real(tol, "tol"), count(max_iter, "max_iter")
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be finite and not negative, not {tol}")
        self.n_iter = 0
        self._progress = progress
        self._bar: tqdm | None = None
        self._outcomes: list[loop.Outcome] = []

    def __enter__(self) -> "Job":
        if self._progress:
            self._bar = tqdm(desc=self.name, unit=" iterations")
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def groups(self, batch: torch.Size, problem: Tensor, members: int) -> Iterator[slice]:
        """Problems are solved a few at a time: a hard one holds up only its own group."""
        size = max(fields_at_once(problem.shape[-3:], problem.device) // members, 1)
        problems = math.prod(batch)
        for start in range(0, problems, size):
            yield slice(start, min(start + size, problems))

    def solve(self, plans: Plans, *, warm: bool = False) -> Tensor:
        """Run the loop, and return the residuals."""
        if self.tol and capturing(plans.log_u):
            raise ValueError("tol must be 0 while a CUDA graph is captured; max_iter sets the work")
        outcome = loop.solve(plans, self.tol, self.max_iter, self._report, warm=warm)
        self._outcomes.append(outcome)
        self.n_iter = max(self.n_iter, outcome.n_iter)
        return outcome.residual

    def converged(self, residual: Tensor, stacklevel: int = 3) -> Tensor:
        """Warns if any solve stopped short."""
        converged = residual <= self.tol
        if capturing(residual) or converged.all():
            return converged
        short = [outcome for outcome in self._outcomes if not (outcome.residual <= self.tol).all()]
        cause = f"max_iter={self.max_iter} was reached"
        if short and all(outcome.stalled for outcome in short):
            cause = f"rounding in {residual.dtype} allows no better"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if residual.dim() else ""
        warnings.warn(
            f"{self.name} did not converge{which}: the residual is {residual.max():.2g}, above "
            f"tol={self.tol:g}, and {cause}",
            ConvergenceWarning,
            stacklevel,
        )
        return converged

    def _report(self, iterations: int, error: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"error {error:.1e}, tol {self.tol:g}", refresh=False)
            self._bar.update(iterations)
