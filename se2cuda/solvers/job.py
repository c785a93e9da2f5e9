"""What all solvers do around the loop: cut a batch into groups, and report."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import capturing, count, real, warn_the_caller
from se2cuda.solvers.engine import loop
from se2cuda.solvers.engine.continuation import Continuation
from se2cuda.solvers.engine.state import Plans, fields_at_once
from se2cuda.solvers.engine.stopping import Status
from se2cuda.solvers.progress import Progress

MAX_ITER = 10_000


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped with a residual above its tolerance."""


class Job:
    """One call of a solver.

    progress is whether to show a bar, or a function to tell the iterations so far and the error.
    """

    def __init__(self, name: str, tol: float, max_iter: int, progress: bool | loop.Report) -> None:
        self.name, self.tol, self.max_iter = name, real(tol, "tol"), count(max_iter, "max_iter")
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be finite and not negative, not {tol}")
        self._progress = progress
        self._bar: Progress | None = None
        self.reset()

    @contextlib.contextmanager
    def solving(self, problems: int) -> Iterator[None]:
        """Around all of the job's solves, which are at most this many."""
        if self._progress and not callable(self._progress):
            self._bar = Progress(self.name, problems, self.tol, self.max_iter)
        complete = False
        try:
            yield
            complete = True
        finally:
            if self._bar is not None:
                self._bar.close(complete=complete)

    def groups(
        self, batch: torch.Size, problem: Tensor, members: int, *, singly: bool = False
    ) -> Iterator[slice]:
        """Problems are solved a few at a time, which bounds the temporaries."""
        size = (
            1 if singly else max(fields_at_once(problem.shape[-3:], problem.device) // members, 1)
        )
        problems = math.prod(batch)
        for start in range(0, problems, size):
            yield slice(start, min(start + size, problems))

    def reset(self) -> None:
        self.n_iter, self._statuses = 0, set[Status]()

    def solve(
        self,
        plans: Plans,
        *,
        warm: bool = False,
        continuation: Continuation | None = None,
        precedent: loop.Precedent | None = None,
    ) -> loop.Outcome:
        if self.tol and capturing(plans.log_v):
            raise ValueError("tol must be 0 while a CUDA graph is captured; max_iter sets the work")

        def report(iterations: int, error: float) -> None:
            if callable(self._progress):
                self._progress(iterations, error)
            elif self._bar is not None:
                self._bar.report(len(plans), iterations, error)

        outcome = loop.solve(
            plans,
            self.tol,
            self.max_iter,
            report,
            warm=warm,
            continuation=continuation,
            precedent=precedent,
        )
        if self._bar is not None:
            self._bar.finish(len(plans), outcome.n_iter)
        self.n_iter = max(self.n_iter, outcome.n_iter)
        self._statuses.update(outcome.statuses)
        return outcome

    def converged(self, residual: Tensor, explain: Callable[[], str] = str) -> Tensor:
        """Warns if any solve stopped short. `explain` adds why iterations may not have sufficed."""
        converged = residual <= self.tol
        if capturing(residual) or converged.all():
            return converged
        cause = f"rounding in {residual.dtype} allows no better"
        if Status.MAX_ITER in self._statuses:
            cause = f"max_iter={self.max_iter} was reached{explain()}"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if residual.dim() else ""
        warn_the_caller(
            f"{self.name} did not converge{which}: the residual is {residual.max():.2g}, above "
            f"tol={self.tol:g}, and {cause}",
            ConvergenceWarning,
        )
        return converged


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
