"""The record of the short cuts that a solve took. It is logged at DEBUG as it is made."""

import logging
from typing import Any, NamedTuple

import torch

from se2cuda.solvers.engine.cycle import Batch
from se2cuda.solvers.engine.execute import Executor
from se2cuda.solvers.engine.policy import Cycle, Method, Report

LOGGER = logging.getLogger("se2cuda.solvers")


class Entry(NamedTuple):
    """One cycle of some problems. A log record has it as its attribute `cycle`."""

    shape: tuple[int, ...]  # [problems, members, slices, H, W], after any fold, box or coarsening
    eps: float
    dtype: torch.dtype
    method: Method
    kernels: tuple[str, ...]  # that the plans are on, from the shortest
    iterations: int
    omega: float  # the largest
    corrected: bool
    certified: bool
    n_iter: int  # the most of any problem, so far
    error: float  # likewise

    def __str__(self) -> str:
        notes = [f"omega {self.omega:.2f}"] * (self.omega > 1)
        notes += ["corrected"] * self.corrected + ["residual check"] * self.certified
        how = ", ".join([self.method.name.lower(), " and ".join(self.kernels), *notes])
        where = f"{list(self.shape)} {self.dtype} eps {self.eps:.3g}"
        return f"{where}: iteration {self.n_iter}, error {self.error:.2e} ({how})"


def log(batch: Batch, method: Method, cycles: list[Cycle], reports: list[Report]) -> None:
    """Log a cycle that has just been run, if anyone listens."""
    if LOGGER.isEnabledFor(logging.DEBUG):
        corrects = bool(batch.quasi_newton) or any(cycle.visits for cycle in cycles)
        _log(
            batch.run,
            method,
            reports[0].iterations,
            max(cycle.omegas[0] for cycle in cycles),
            batch.level is not None and corrects,
            any(cycle.certifies for cycle in cycles),
            max(control.n_iter for control in batch.controls),
            max(report.error for report in reports),
        )


def log_symmetric(run: Executor, n_iter: int, error: float) -> None:
    """Log a pair of symmetric steps, which counts as an iteration."""
    if LOGGER.isEnabledFor(logging.DEBUG):
        _log(run, Method.SYMMETRIC, 1, 1.0, False, False, n_iter, error)


def _log(run: Executor, method: Method, *rest: Any) -> None:
    problem, (depths, pruned, whole) = run.problem, run.truncations
    kernels = tuple(
        "whole" if k == whole else "pruned" if k == pruned else f"depth {depths[k]:.0f}"
        for k in sorted(set(run.state.truncation.flat))
    )
    where = tuple(problem.shape), problem.kernel.eps, problem.first.dtype
    entry = Entry(*where, method, kernels, *rest)
    LOGGER.debug("%s", entry, extra={"cycle": entry})
