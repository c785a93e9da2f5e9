"""The state of a filter over poses."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import (
    GRID,
    as_grid,
    as_tensor,
    as_walls,
    broadcast,
    check_devices,
    check_values,
    widest,
)
from se2cuda._stored import State, Stored
from se2cuda._traffic import upload
from se2cuda._transforms import inspect, outside_the_graph, undifferentiated, untraced
from se2cuda.geometry.frame import Frame
from se2cuda.kernels.dead_reckoning import Lattice, advanced
from se2cuda.kernels.motion import as_moves, spread
from se2cuda.kernels.obstacles import Obstacles


@undifferentiated("the walls of a Belief")
def _obstacles(walls: Any, plane: tuple[int, ...]) -> Obstacles:
    return Obstacles(as_walls(walls, plane).cpu().numpy())


@untraced("a Belief")
def _outside_the_graph(check: Callable[[], None]) -> None:
    """Run a check that reads values. Its tensors are no arguments, so vmap may batch them."""
    check()


class Belief(Stored):
    """Masses over the poses of a robot, which moves and readings turn into a new `Belief`.

    It keeps the part of each move that is under a cell, so it spreads only as the noise of the
    moves does, however short they are. It is differentiable by its masses and by likelihoods.

    Args:
        masses: [..., N, H, W], not negative. The beliefs of a batch all make the same moves.
        spacing, origin: as for `lift_poses`.
        walls: true in the cells [H, W] that are blocked, which must hold no mass. Mass that runs
            into a wall or the border slides along it, so none passes and none is lost.
    """

    def __init__(
        self,
        masses: Any,
        *,
        spacing: float = 1.0,
        origin: Sequence[float] = (0.0, 0.0),
        walls: Any = None,
    ) -> None:
        self._masses = masses = as_grid(masses, "masses")
        check_values(masses, "masses")
        self._frame = Frame.of(masses.shape, spacing, origin)
        self._lattice = Lattice(np.zeros((2, masses.shape[-3])), 0.0)
        self._obstacles = None if walls is None else _obstacles(walls, (*masses.shape[-2:],))
        _outside_the_graph(lambda: inspect(self._check_placement, masses))

    def _check_placement(self, masses: Tensor) -> None:
        if self._obstacles is None:
            return
        if (stray := (masses > 0) & upload(self._obstacles.walls, masses.device)).any():
            raise ValueError(
                f"masses{stray.nonzero()[0].tolist()} is inside a wall; pass the walls to "
                "lift_poses too, or multiply the masses by ~walls"
            )

    def _to_store(self) -> State:
        walls = None if self._obstacles is None else torch.from_numpy(self._obstacles.walls)
        lattice = {"shifts": torch.from_numpy(self._lattice.shifts), "turn": self._lattice.turn}
        return {
            "masses": self._masses.detach(),
            "frame": tuple(self._frame),
            "walls": walls,
        } | lattice

    def _restore(self, state: State) -> None:
        self._masses, self._frame = state["masses"], Frame(*state["frame"])
        self._lattice = Lattice(state["shifts"].cpu().numpy(), state["turn"])
        self._obstacles = (
            None if state["walls"] is None else Obstacles(state["walls"].cpu().numpy())
        )

    def _with(self, masses: Tensor, lattice: Lattice) -> "Belief":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _masses=masses, _lattice=lattice)
        return twin

    @property
    def masses(self) -> Tensor:
        """The mass of each cell, [..., N, H, W]."""
        return self._masses

    @property
    def poses(self) -> Tensor:
        """Where each cell now is, [N, H, W, 3], within half of a cell of its centre.

        Their type and their range of theta are those of `sample_poses`.
        """
        like, frame = self._masses, self._frame
        k, rows, columns = (
            torch.arange(size, dtype=widest(like), device=like.device) for size in like.shape[-3:]
        )
        dy, dx = upload(self._lattice.shifts, like.device, widest(like))[..., None, None]
        places = columns + dx, rows[:, None] + dy, k[:, None, None] + self._lattice.turn
        return frame.poses(*places).to(frame.dtype_for(like))

    def moved(self, moves: Any, weights: Any = None) -> "Belief":
        """Return the belief after each pose has made one of these moves. Its mass is kept.

        Args:
            moves, weights: as for `motion_update`.
        """
        steps, shares = as_moves("Belief.moved", moves, weights)
        frame = self._frame
        in_cells = steps / (frame.spacing, frame.spacing, 1)
        lattice, bank = advanced(self._lattice, in_cells, shares, frame.height, frame.width)
        if self._obstacles is None:
            return self._with(spread(self._masses, torch.from_numpy(bank)[None], "auto"), lattice)
        return self._with(outside_the_graph(self._obstacles.spread)(self._masses, bank), lattice)

    def weighted(self, likelihood: Any) -> "Belief":
        """Return the belief after a reading, by Bayes' rule. Each of a batch then has a mass of 1.

        Args:
            likelihood: of the reading at each of `poses`, [..., N, H, W] or [H, W], on any scale.

        Raises:
            ValueError: if it is 0 wherever there is mass.
        """
        factors, grid = as_tensor(likelihood, "likelihood"), self._masses.shape[-3:]
        check_devices(masses=self._masses, likelihood=factors)
        if broadcast(masses=self._masses.shape, likelihood=factors.shape)[-3:] != grid:
            raise ValueError(
                f"a likelihood {list(factors.shape)} does not fit the grid {list(grid)}"
            )
        check_values(factors, "likelihood")
        joint = self._masses.to(widest(factors)) * factors
        evidence = joint.sum(GRID, keepdim=True)
        _outside_the_graph(lambda: inspect(_check_evidence, evidence))
        return self._with((joint / evidence).to(self._masses.dtype), self._lattice)

    def __repr__(self) -> str:
        return f"Belief(masses={list(self._masses.shape)}, spacing={self._frame.spacing})"


def _check_evidence(evidence: Tensor) -> None:
    if not ((evidence > 0) & evidence.isfinite()).all():
        raise ValueError(
            "the likelihood is 0 wherever the belief has mass, or beyond the range of float64; "
            "add a floor to it for readings that are wrong"
        )
