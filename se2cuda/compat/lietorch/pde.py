"""Layers that solve a PDE by taking its terms in turn (Smets et al., PDE-based G-CNNs)."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from se2cuda._inputs import count
from se2cuda.compat.lietorch import morphology
from se2cuda.compat.lietorch.convection import ConvectionM2
from se2cuda.compat.lietorch.convolution import DiffusionM2, LinearM2
from se2cuda.compat.lietorch.switches import DSSwitchM2, MorphologicalSwitchM2

SWITCHES = ("switchds", "switchmorphology")


class _Pde(torch.nn.Module):
    _terms: ClassVar[tuple[str, ...]]  # the names of the submodules, in the order of a step
    _diagonal = True

    def __init__(
        self, channels: int, kernel_size: Sequence[int], iterations: int, alpha: float
    ) -> None:
        super().__init__()
        self.kernel_size, self.iterations = kernel_size, count(iterations, "iterations", 0)
        window = channels, kernel_size
        dilation, erosion = (
            (morphology.FractionalDilationM2, morphology.FractionalErosionM2)
            if self._diagonal
            else (morphology.FractionalDilationM2NonDiag, morphology.FractionalErosionM2NonDiag)
        )
        makers = {
            "convection": lambda: ConvectionM2(channels),
            "diffusion": lambda: DiffusionM2(*window),
            "dilation": lambda: dilation(*window, alpha),
            "erosion": lambda: erosion(*window, alpha),
            "switchds": lambda: DSSwitchM2(*window),
            "switchmorphology": lambda: MorphologicalSwitchM2(*window),
        }
        for name in self._terms:
            self.add_module(name, makers[name]())

    def reset_parameters(self) -> None:
        for name in self._modules:
            getattr(self, name).reset_parameters()

    def _step(self, field: Tensor) -> Tensor:
        for name in self._terms:
            field = getattr(self, name)(field)
        return field

    def forward(self, input: Tensor) -> Tensor:
        for _ in range(self.iterations):
            input = self._step(input)
        return input


class ConvectionDilationPdeM2(_Pde):
    """A layer that applies convection and then dilation, `iterations` times."""

    _terms = ("convection", "dilation")

    def __init__(
        self,
        channels: int,
        kernel_size: Sequence[int],
        alpha_dilation: float = 0.65,
        iterations: int = 1,
    ) -> None:
        super().__init__(channels, kernel_size, iterations, alpha_dilation)
        self.channels, self.alpha_dilation = channels, alpha_dilation
        self.reset_parameters()


class ConvectionErosionPdeM2(_Pde):
    """A layer that applies convection and then erosion, `iterations` times."""

    _terms = ("convection", "erosion")

    def __init__(
        self,
        channels: int,
        kernel_size: Sequence[int],
        alpha_erosion: float = 0.65,
        iterations: int = 1,
    ) -> None:
        super().__init__(channels, kernel_size, iterations, alpha_erosion)
        self.channels, self.alpha_erosion = channels, alpha_erosion
        self.reset_parameters()


class _PdeLayer(_Pde):
    """A layer that takes steps of a PDE, mixes the channels, and normalises the batch."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Sequence[int],
        iterations: int = 1,
        alpha: float = 0.65,
    ) -> None:
        super().__init__(in_channels, kernel_size, iterations, alpha)
        self.in_channels, self.out_channels, self.alpha = in_channels, out_channels, alpha
        self.linear = LinearM2(in_channels, out_channels)
        self.batch_normalization = torch.nn.BatchNorm3d(out_channels)
        self.reset_parameters()  # a second draw, so that a seed gives LieTorch's values

    def forward(self, input: Tensor) -> Tensor:
        normalised: Tensor = self.batch_normalization(self.linear(super().forward(input)))
        return normalised


class DEPdeLayerM2(_PdeLayer):
    """A layer of `iterations` dilations and erosions, then `LinearM2` and batch normalisation."""

    _terms = ("dilation", "erosion")


class DDEPdeLayerM2(_PdeLayer):
    """A layer like `DEPdeLayerM2`, with diffusion before each dilation."""

    _terms = ("diffusion", "dilation", "erosion")


class CDEPdeLayerM2(_PdeLayer):
    """A layer like `DEPdeLayerM2`, with convection before each dilation."""

    _terms = ("convection", "dilation", "erosion")


class CDEPdeLayerM2NonDiag(_PdeLayer):
    """A layer like `CDEPdeLayerM2`, with a full matrix for each metric."""

    _terms, _diagonal = ("convection", "dilation", "erosion"), False


class CDDEPdeLayerM2(_PdeLayer):
    """A layer like `DDEPdeLayerM2`, with convection before each diffusion."""

    _terms = ("convection", "diffusion", "dilation", "erosion")


class _ShockLayer(_PdeLayer):
    convection: ConvectionM2
    diffusion: DiffusionM2
    dilation: morphology.FractionalDilationM2
    switchds: DSSwitchM2
    switchmorphology: MorphologicalSwitchM2

    def _step(self, field: Tensor) -> Tensor:
        if "convection" in self._terms:
            field = self.convection(field)
        flatness, convexity = self.switchds(field), self.switchmorphology(field)
        eroded, dilated = -self.dilation(-field), self.dilation(field)
        shock = (
            field + convexity.relu() * (eroded - field) + (-convexity).relu() * (dilated - field)
        )
        # LieTorch subtracts the shock, and weights that were trained with it need that.
        stepped: Tensor = flatness * self.diffusion(field) - (1 - flatness) * shock
        return stepped


class DSPdeLayerM2(_ShockLayer):
    """A layer like `DEPdeLayerM2`, which diffuses flat parts, and erodes or dilates at edges."""

    _terms = ("diffusion", "dilation", *SWITCHES)


class CDSPdeLayerM2(_ShockLayer):
    """A layer like `DSPdeLayerM2`, with convection before each step."""

    _terms = ("convection", "diffusion", "dilation", *SWITCHES)
