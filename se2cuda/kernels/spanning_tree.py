"""Joins poses by a tree of short moves, to find their lumps, and to carry a defect along it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda.geometry.pose_pairs import Move
from se2cuda.kernels.fused import Fused

NEIGHBOURS = 4  # of each pose, among which the tree finds its moves


class SpanningTree(NamedTuple):
    """About the cheapest tree on the poses of each problem. Arrays are by pose."""

    order: np.ndarray  # in which each comes after its parent
    parents: np.ndarray  # the first in that order is its own
    costs: np.ndarray  # of the move to the parent, or 0 if that is of another problem

    @classmethod
    def of(cls, poses: Tensor, problems: np.ndarray, form: Fused) -> "SpanningTree":
        """Join poses [count, 3] in float64 on the CPU, each of which has its problem's number."""
        from scipy.sparse import coo_matrix, csgraph
        from scipy.spatial import cKDTree

        (x, y, heading), count = poses.numpy().T, len(poses)
        radius = min(form.turn / (form.along * form.across) ** 0.5, 1e15)
        places = np.stack([x, y, radius * np.cos(heading), radius * np.sin(heading)], 1)
        apart = 4 * np.ptp(places, axis=0).max() + 1
        search = cKDTree(np.column_stack([places, apart * problems]), balanced_tree=False)
        near = search.query(search.data, min(NEIGHBOURS + 1, count), eps=1)[1].reshape(count, -1)
        # The order of the search's own leaves joins all of the lumps.
        line = search.indices[np.argsort(problems[search.indices], kind="stable")]
        first = np.concatenate([np.arange(count).repeat(near.shape[1]), line[:-1]])
        second = np.concatenate([near.ravel(), line[1:]])
        lengths = np.linalg.norm(search.data[first] - search.data[second], axis=1) + 1e-9 * apart
        graph = coo_matrix((lengths, (first, second)), (count, count))
        order, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(graph), 0, False)
        parents[0] = 0
        costs = Move.between(poses, poses[torch.from_numpy(parents)]).cost(form).numpy()
        return cls(order, parents, costs * (problems == problems[parents]))

    def flows(self, defects: np.ndarray) -> np.ndarray:
        """Return what each pose must pass to its parent, for these signed masses to cancel."""
        flows, parents = defects.tolist(), self.parents.tolist()
        for pose in self.order[:0:-1].tolist():
            flows[parents[pose]] += flows[pose]
        return np.array(flows)

    def lumps(self, least_cost: float, most: int) -> np.ndarray:
        """Return for each pose the number of its lump, if the dearest moves are cut."""
        is_cut = self.costs > np.sort(np.append(self.costs, [least_cost] * most))[-most]
        numbers, parents = (np.cumsum(is_cut) * is_cut).tolist(), self.parents.tolist()
        for pose in self.order.tolist():
            numbers[pose] = numbers[pose] or numbers[parents[pose]]
        return np.array(numbers)
