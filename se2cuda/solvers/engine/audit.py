"""Measures the mass that the stencils miss, and deepens those that miss too much."""

import numpy as np

from se2cuda.backends import formulas
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.convolver import SKIPPED
from se2cuda.solvers.engine.execute import Executor
from se2cuda.solvers.engine.state import members
from se2cuda.solvers.engine.workspace import Reading


def audit(run: Executor, allowed: np.ndarray, whole_steps: np.ndarray) -> np.ndarray:
    """Deepen each plan's stencil until it misses at most the allowed share of the plan's mass.

    It follows a plain step of u, which makes that mass known for the kernel that the step took:
    the whole one where `whole_steps`, and otherwise the plan's own, which is then held against the
    next. All arrays are for each problem; it returns the convolutions that it made.
    """
    truncation, pruned, from_whole = (
        run.state.truncation,
        run.truncations.pruned,
        whole_steps[:, None],
    )
    suspect = (truncation < pruned) & (allowed < np.inf)[:, None]
    convolutions, before = np.zeros(allowed.shape), 1.0
    while True in suspect:
        run.work.recorded(
            None, _weigh_plans, run, (truncation + ~from_whole + 1) * suspect + SKIPPED
        )
        readings = run.work.read()
        convolutions += suspect.any(1)
        with np.errstate(all="ignore"):
            share = readings[Reading.HELD] / readings[Reading.MASS_OF_U]
            missed = np.where(from_whole, 1 - share, share - before)
        suspect &= ~(missed <= allowed[:, None]) & (readings[Reading.WEIGHT] > 0)
        truncation, before = truncation + suspect, share
        suspect &= truncation < pruned
    climb(run, truncation)
    return run.problem.ranks.largest(convolutions, run.problem.device)


def climb(run: Executor, truncation: np.ndarray) -> None:
    """Give the plans these truncations. In a small problem all members take the deepest."""
    if run.problem.shape[1:].numel() <= parameters.CALL_WORK:
        truncation = np.maximum(truncation, truncation.max(1, initial=0, keepdims=True))
    run.state.truncation = truncation


def _weigh_plans(run: Executor, truncation: np.ndarray) -> None:
    """Leave as readings the mass that each plan aims at, and what it holds within a truncation."""
    run.measure(True)
    run.convolver.choose(truncation, True, False)
    for chunk in run.problem.chunks:
        if (own := truncation[:, chunk]).max() != SKIPPED:
            held, log_u = (
                members(run.readings()[Reading.HELD], chunk),
                members(run.state.log_u, chunk),
            )
            run.work.compute(formulas.masses, held, run.convolver(True, chunk, own), log_u, 1.0)
