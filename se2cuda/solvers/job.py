"""One call of a solver: its limits, its progress bar, and the verdict on how its solves ended."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import capturing, count, real, warn_the_caller
from se2cuda.backends.recording import fields_at_once
from se2cuda.engine.duals import Dual
from se2cuda.engine.solve import Solution, Start, solve
from se2cuda.engine.watch import Report, Status
from se2cuda.solvers.progress import Bar

MAX_ITER = 10_000


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped with a residual above its tolerance."""


class Effort(NamedTuple):
    """What some solves took, and why they ended."""

    n_iter: int = 0  # of the slowest
    statuses: frozenset[Status] = frozenset()
    unmet: str = ""  # what max_iter has cut short, though the residual may be under tol

    @classmethod
    def of(cls, solution: Solution) -> "Effort":
        return cls(solution.n_iter, frozenset([solution.status]))

    def beside(self, other: "Effort") -> "Effort":
        """Return the effort for these problems and some others together."""
        n_iter = max(self.n_iter, other.n_iter)
        return Effort(n_iter, self.statuses | other.statuses, self.unmet or other.unmet)

    def then(self, further: "Effort") -> "Effort":
        """Return the effort after more work on the same problems."""
        return self.beside(further)._replace(n_iter=self.n_iter + further.n_iter)


@dataclass(frozen=True)
class Job:
    """progress is whether to show a bar, or a function to tell the iterations and the error."""

    name: str
    tol: float
    max_iter: int
    progress: bool | Report | Bar = False

    @classmethod
    def checked(cls, name: str, tol: Any, max_iter: Any, progress: bool | Report) -> "Job":
        job = cls(name, real(tol, "tol"), count(max_iter, "max_iter"), progress)
        if not 0 <= job.tol < math.inf:
            raise ValueError(f"tol must be finite and not negative, not {tol}")
        return job

    @contextlib.contextmanager
    def solving(self, problems: int) -> Iterator["Job"]:
        """Give the job with any bar that it asks for, for at most this many problems."""
        if isinstance(self.progress, Bar) or callable(self.progress) or not self.progress:
            yield self
            return
        with Bar(self.name, problems, self.tol, self.max_iter) as bar:
            yield replace(self, progress=bar)

    def solve(
        self,
        dual: Dual,
        start: Start | None = None,
        tols: Sequence[float] | None = None,
        method: Callable[..., Solution] = solve,
    ) -> Solution:
        """Solve one group of problems. tols stand in for the job's own tol."""
        if self.tol and capturing(dual.weights):
            raise ValueError("tol must be 0 while a CUDA graph is captured; max_iter sets the work")
        problems = len(dual.weights)
        report = partial(self.report, problems) if self.progress else None
        with dual.domain.backend.reusing_memory():
            solution = method(dual, tols or [self.tol] * problems, self.max_iter, start, report)
        self.finish(problems, solution.n_iter)
        return solution

    def report(self, problems: int, iterations: int, error: float) -> None:
        """Show how far this many problems have come."""
        if isinstance(self.progress, Bar):
            self.progress.report(problems, iterations, error)
        elif callable(self.progress):
            self.progress(iterations, error)

    def finish(self, problems: int, n_iter: int) -> None:
        if isinstance(self.progress, Bar):
            self.progress.finish(problems, n_iter)

    def verdict(self, residual: Tensor, effort: Effort, explain: Callable[[], str] = str) -> Tensor:
        """Return whether each solve converged, and warn if not.

        `explain` adds why iterations may not have sufficed.
        """
        converged = residual <= self.tol
        if capturing(residual) or converged.all():
            if effort.unmet:
                message = f"{self.name} reached max_iter={self.max_iter} before {effort.unmet}"
                warn_the_caller(message, ConvergenceWarning)
            return converged
        cause = f"rounding in {residual.dtype} allows no better"
        if Status.MAX_ITER in effort.statuses:
            cause = f"max_iter={self.max_iter} was reached{explain()}"
        if Status.UNREACHED in effort.statuses:
            cause = "the kernel carries no mass to some cell that needs it"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if residual.dim() else ""
        warn_the_caller(
            f"{self.name} did not converge{which}: the residual is {residual.max():.2g}, above "
            f"tol={self.tol:g}, and {cause}",
            ConvergenceWarning,
        )
        return converged


def groups(batch: torch.Size, like: Tensor, members: int) -> Iterator[slice]:
    """Yield a batch of problems a few at a time, which bounds the temporaries."""
    size, problems = max(fields_at_once(like.shape[-3:], like.device) // members, 1), batch.numel()
    for start in range(0, problems, size):
        yield slice(start, min(start + size, problems))


def rows(tensor: Tensor, item_axes: int, batch: torch.Size, group: slice) -> Tensor:
    """Return some items of a tensor that is broadcast to the batch. A single item is not copied."""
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
