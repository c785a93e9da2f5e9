"""The half-angle cost on a grid.

Between orientations i and j, at the spatial offset d,

    rho_b^2 / eps = (a . d)^2 + (b . d)^2 + (turn * wrap(theta_i - theta_j))^2,

where a and b are the metric's axes turned to the mid angle pi (i + j) / N.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class HalfAngle(NamedTuple):
    """The metric over sqrt(eps), per pixel and per radian.

    A field for it has `orientations` slices, or half as many if it repeats after a half turn.
    """

    along: float
    across: float
    turn: float
    orientations: int

    def axes(self, device: torch.device) -> Tensor:
        """Return (ax, ay, bx, by) for each mid angle, float64 [N, 4]."""
        n = self.orientations
        m = torch.arange(n, dtype=torch.float64, device=device)
        # Both come from one sine on [0, pi / 2], so mirrors and quarter turns permute them exactly.
        folded = torch.minimum(m, n - m)
        sin = torch.sin(math.pi * (2 * folded) / (2 * n))
        cos = torch.sin(math.pi * (n - 2 * folded) / (2 * n)) * torch.where(m > folded, -1, 1)
        return torch.stack(
            [self.along * cos, self.along * sin, -self.across * sin, self.across * cos], -1
        )

    def turn_costs(self, device: torch.device) -> Tensor:
        """Return the cost of turning by each number of steps, float64 [N]."""
        n = self.orientations
        steps = torch.arange(n, dtype=torch.float64, device=device)
        return (self.turn * (2 * math.pi * torch.minimum(steps, n - steps) / n)).square()

    def costs(self, outputs: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
        """Return the costs from all orientations to these, in float64 [outputs, N, dy, dx]."""
        n, device = self.orientations, outputs.device
        sources = torch.arange(n, device=device)
        axes = self.axes(device)[(outputs[:, None] + sources) % n]
        ax, ay, bx, by = axes[..., None, None].unbind(2)
        turning = self.turn_costs(device)[(outputs[:, None] - sources) % n][..., None, None]
        dy = dy[:, None]
        return (ax * dx + ay * dy).square() + (bx * dx + by * dy).square() + turning

    def radius(self, depth: float, height: int, width: int) -> tuple[int, int]:
        """Return the (rows, columns) that hold every offset on the grid of cost up to depth."""
        flattest = min(self.along, self.across)
        weights = (self.across, self.along) if self.orientations == 1 else (flattest, flattest)
        rows, columns = (math.sqrt(depth) * (1 + 1e-12) / max(w, 1e-100) for w in weights)
        return int(min(rows, height - 1)), int(min(columns, width - 1))
