"""The two switches of a diffusion-shock layer, which read the derivatives of a smoothed field.

As in LieTorch, differences along theta do not wrap, and the sideways curvature has the mixed term
of the forward one.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda.compat.lietorch._common import EPSILON, LearnedMetric, angles, operands, returned
from se2cuda.compat.lietorch.convolution import diffusion_m2

THETA, Y, X = 2, 3, 4
INITIAL_THRESHOLD = 10.0


def _neighbours(field: Tensor, axis: int, *, mirrored: bool) -> tuple[Tensor, Tensor]:
    """Return the previous and the next cell along an axis.

    Past an end lies that end again, or else its neighbour.
    """
    size = field.shape[axis]
    inward = min(int(mirrored), size - 1)
    ends = field.narrow(axis, inward, 1), field.narrow(axis, size - 1 - inward, 1)
    padded = torch.cat([ends[0], field, ends[1]], axis)
    return padded.narrow(axis, 0, size), padded.narrow(axis, 2, size)


def _derivative(field: Tensor, axis: int, *, mirrored: bool = False) -> Tensor:
    before, after = _neighbours(field, axis, mirrored=mirrored)
    return (after - before) / 2


def _curvature(field: Tensor, axis: int) -> Tensor:
    before, after = _neighbours(field, axis, mirrored=True)
    return before + after - 2 * field


class _Switch(LearnedMetric):
    _threshold: str  # the name of that parameter

    def __init__(self, channels: int, kernel_size: Sequence[int]) -> None:
        super().__init__(channels, kernel_size)
        self.register_parameter(self._threshold, torch.nn.Parameter(torch.empty(channels)))
        self.metric_params = torch.nn.Parameter(torch.empty(channels, 3))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        threshold = getattr(self, self._threshold)
        torch.nn.init.uniform_(threshold, -INITIAL_THRESHOLD, INITIAL_THRESHOLD)
        super().reset_parameters()

    def _terms(self, field: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the field's terms for the three directions: forwards, sideways and turning."""
        raise NotImplementedError

    def _measured(self, input: Tensor) -> tuple[Tensor, Tensor]:
        """Return the terms as the metric weighs them, and the square of the threshold."""
        field, metric = operands(input, self.metric_params, "metric_params", ("C", "3"))
        theta = angles(field.shape[THETA], field)
        terms = self._terms(diffusion_m2(field, metric, self.kernel_size), theta.cos(), theta.sin())
        m1, m2, m3 = metric.relu()[..., None, None, None].unbind(1)
        threshold = getattr(self, self._threshold).to(field.dtype)[:, None, None, None]
        return m1 * terms[0] + m2 * terms[1] + m3 * terms[2], threshold.square() + EPSILON


class DSSwitchM2(_Switch):
    """A switch that is 1 where the field is flat, and tends to 0 at its edges."""

    _threshold = "labda"

    def _terms(self, field: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dx, dy = _derivative(field, X), _derivative(field, Y)
        return (
            (cos * dx + sin * dy) ** 2,
            (cos * dy - sin * dx) ** 2,
            _derivative(field, THETA) ** 2,
        )

    def forward(self, input: Tensor) -> Tensor:
        steepness, threshold = self._measured(input)
        return returned(1 / (1 + steepness / threshold), input)


class MorphologicalSwitchM2(_Switch):
    """A switch that tends to 1 where the field is convex, and to -1 where it is concave."""

    _threshold = "epsilon"

    def _terms(self, field: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        xx, yy = _curvature(field, X), _curvature(field, Y)
        mixed = 2 * cos * sin * _derivative(_derivative(field, X, mirrored=True), Y, mirrored=True)
        forwards, sideways = cos**2 * xx + sin**2 * yy, sin**2 * xx + cos**2 * yy
        return forwards + mixed, sideways + mixed, _curvature(field, THETA)

    def forward(self, input: Tensor) -> Tensor:
        convexity, threshold = self._measured(input)
        return returned(torch.atan2(convexity, threshold) * (2 / math.pi), input)
