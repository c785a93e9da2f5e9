"""What all solvers do around the loop: cut a batch into groups, and report."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import capturing, count, real, warn_the_caller
from se2cuda.solvers.engine import solve as driver
from se2cuda.solvers.engine.policy import Status
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State
from se2cuda.solvers.engine.workspace import fields_at_once
from se2cuda.solvers.progress import Progress

MAX_ITER = 10_000


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped with a residual above its tolerance."""


class Job:
    """One call of a solver.

    progress is whether to show a bar, or a function to tell the iterations so far and the error.
    """

    def __init__(
        self, name: str, tol: float, max_iter: int, progress: bool | driver.Progress
    ) -> None:
        self.name, self.tol, self.max_iter = name, real(tol, "tol"), count(max_iter, "max_iter")
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be finite and not negative, not {tol}")
        self._progress = progress
        self._bar: Progress | None = None
        self.reset()

    @contextlib.contextmanager
    def solving(self, problems: int) -> Iterator[None]:
        """Show any progress bar around all of the job's solves, which are at most this many."""
        if self._progress and not callable(self._progress):
            self._bar = Progress(self.name, problems, self.tol, self.max_iter)
        complete = False
        try:
            yield
            complete = True
        finally:
            if self._bar is not None:
                self._bar.close(complete=complete)

    def groups(self, batch: torch.Size, problem: Tensor, members: int) -> Iterator[slice]:
        """Yield the problems a few at a time, which bounds the temporaries."""
        size = max(fields_at_once(problem.shape[-3:], problem.device) // members, 1)
        problems = math.prod(batch)
        for start in range(0, problems, size):
            yield slice(start, min(start + size, problems))

    def reset(self) -> None:
        self.n_iter, self._statuses = 0, set[Status]()
        self._finest = self.tol  # of any problem
        self.leaves_doubt = False  # whether max_iter has cut short the work on some value

    def solve(
        self,
        problem: Problem,
        state: State | None = None,
        *,
        warm: bool = False,
        tols: Sequence[float] | None = None,
    ) -> driver.Solution:
        """Solve one group, from the state if there is one. tols stand in for the job's own tol."""
        if self.tol and capturing(problem.weights):
            raise ValueError("tol must be 0 while a CUDA graph is captured; max_iter sets the work")

        state = state or problem.second.first_state(problem.kernel, problem.first)
        tols, report = tols or [self.tol] * len(problem), partial(self.report, len(problem))
        solution = driver.solve(problem, state, tols, self.max_iter, report, warm=warm)
        self._finest = min(self._finest, *tols)
        self.finish(len(problem), solution.n_iter, solution.statuses)
        return solution

    def report(self, problems: int, iterations: int, error: float) -> None:
        """Show how far this many problems have come."""
        if callable(self._progress):
            self._progress(iterations, error)
        elif self._bar is not None:
            self._bar.report(problems, iterations, error)

    def finish(self, problems: int, n_iter: int, statuses: Sequence[Status]) -> None:
        """Take note of how they ended."""
        if self._bar is not None:
            self._bar.finish(problems, n_iter)
        self.n_iter = max(self.n_iter, n_iter)
        self._statuses.update(statuses)

    def continued(self, further: "Job", n_iter: int) -> None:
        """Take note that another job has taken some problems on, to this many iterations in all."""
        self.n_iter = max(self.n_iter, n_iter)
        self._statuses |= further._statuses

    def converged(self, residual: Tensor, explain: Callable[[], str] = str) -> Tensor:
        """Return whether each solve converged, and warn if not.

        `explain` adds why iterations may not have sufficed.
        """
        converged = residual <= self.tol
        if capturing(residual) or converged.all():
            needs = ""
            if Status.MAX_ITER in self._statuses and self._finest < self.tol:
                needs = f"the residual of {self._finest:.1g} that nearly equal measures need"
            elif self.leaves_doubt:
                needs = "its value was certain: the little mass that is left may have far to go"
            if needs:
                message = f"{self.name} reached max_iter={self.max_iter} before {needs}"
                warn_the_caller(message, ConvergenceWarning)
            return converged
        cause = f"rounding in {residual.dtype} allows no better"
        if Status.MAX_ITER in self._statuses:
            cause = f"max_iter={self.max_iter} was reached{explain()}"
        if Status.UNREACHED in self._statuses:
            cause = "the kernel carries no mass to some cell that needs it"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if residual.dim() else ""
        warn_the_caller(
            f"{self.name} did not converge{which}: the residual is {residual.max():.2g}, above "
            f"tol={self.tol:g}, and {cause}",
            ConvergenceWarning,
        )
        return converged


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
