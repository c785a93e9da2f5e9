"""Measures the mass that the stencils miss, and deepens those that miss too much."""

import numpy as np
from torch import Tensor

from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.execute import SKIPPED, Executor
from se2cuda.solvers.engine.state import LARGEST_LOG_MASS, members, totals


def audit(run: Executor, allowed: np.ndarray, whole_steps: np.ndarray) -> np.ndarray:
    """Deepen each plan's stencil until it misses at most the allowed share of the plan's mass.

    It follows a plain step of u, which makes that mass known for the kernel that the step took:
    the whole one where `whole_steps`, and otherwise the plan's own, which is then held against the
    next. All arrays are for each problem; it returns the convolutions that it made.
    """
    state, (_, pruned, _), readout = run.state, run.truncations, run.readout
    suspect = (state.truncation < pruned) & (allowed < np.inf)[:, None]
    convolutions, truncation = np.zeros(len(allowed)), state.truncation
    if suspect.any():
        aimed = readout.later(run.for_each_plan(lambda chunk: totals(run.masses(True, chunk))))
        weights, from_whole = readout.later(run.problem.weights), whole_steps[:, None]
        before = np.ones(truncation.shape)
    while suspect.any():
        measured = readout.now(_mass(run, np.where(suspect, truncation + ~from_whole, SKIPPED)))
        convolutions += suspect.any(1)
        with np.errstate(all="ignore"):
            share = measured / aimed()
            missed = np.where(from_whole, 1 - share, share - before)
        suspect &= ~(missed <= allowed[:, None]) & (weights() > 0)
        truncation, before = truncation + suspect, share
        suspect &= truncation < pruned
    climb(run, truncation)
    return run.problem.ranks.largest(convolutions, run.problem.device)


def climb(run: Executor, truncation: np.ndarray) -> None:
    """Give the plans these truncations. In a small problem all members take the deepest."""
    if run.problem.shape[1:].numel() <= parameters.CALL_WORK:
        truncation = np.maximum(truncation, truncation.max(1, initial=0, keepdims=True))
    run.state.truncation = truncation


def _mass(run: Executor, truncation: np.ndarray) -> Tensor:
    """Return the mass that each plan holds within these truncations."""

    def of_chunk(chunk: slice) -> Tensor:
        log_u = members(run.state.log_u, chunk)
        if truncation[:, chunk].max() == SKIPPED:
            return totals(log_u[..., :0])
        logs = run.convolve(True, chunk, truncation[:, chunk]).add_(log_u)
        return totals(logs.clamp_(-LARGEST_LOG_MASS, LARGEST_LOG_MASS).exp_())  # underflow is slow

    return run.for_each_plan(of_chunk)
