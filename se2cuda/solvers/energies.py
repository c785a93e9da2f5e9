"""Energies for gradient flows. Each is known to the solver by its proximal map alone."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, check_devices, positive, real, widest
from se2cuda._stored import Stored, energy_sum
from se2cuda._transforms import undifferentiated
from se2cuda.backends import formulas

# In this order, the proximal maps of a sum compose exactly.
LINEAR, LOGARITHMIC, GENERAL, CONSTRAINT = range(4)
Step = tuple[Any, ...]  # a formula, and its arguments after the log of the masses


class Energy(ABC):
    """A convex functional F of a measure with the density rho = mass / cell_volume.

    Energies add with `+`. A sum may hold at most one `PorousMedium` or `ProximalMap`.
    """

    _stage = GENERAL

    @abstractmethod
    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        """Return the log of the measure s that minimises KL(s | exp(log_mass)) + strength F(s).

        log_mass is [batch, N, H, W], and may hold -inf.
        """

    def __add__(self, other: "Energy") -> "Energy":
        return (
            _Sum(*self._terms(), *other._terms()) if isinstance(other, Energy) else NotImplemented
        )

    def _terms(self) -> tuple["Energy", ...]:
        return (self,)

    def _steps(self, strength: float, cell_volume: float, orientations: int) -> list[Step] | None:
        """Return `prox` as formulas that the kernels have, or None if it is the caller's code."""
        return None

    def _same_for_all_orientations(self) -> bool:
        """Return whether it treats orientations alike, and so can take a folded field."""
        return False

    def _mapped(self, carry: Callable[[Tensor], Tensor]) -> "Energy | None":
        """Return the energy on other cells, to which the function carries its fields.

        It is None for the caller's code, which may count on its own grid.
        """
        return None

    def _in_a_volume(self) -> "Energy":
        """Return it for a grid on which each cell is a position of its own."""
        return self

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        """Raise if there is no flow from this measure."""
        return None

    def _capacity(self, cells: Tensor, cell_volume: float) -> Tensor | None:
        """Return the most mass that it allows in the true cells, or None if it has no cap."""
        return None


class _BuiltIn(Energy, Stored):
    @abstractmethod
    def _step(self, strength: float, cell_volume: float, orientations: int) -> Step:
        """Return the one formula of its proximal map."""

    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        formula, *arguments = self._step(strength, cell_volume, (1, 1, 1, *log_mass.shape)[-3])
        typed = (x.to(log_mass.dtype) if isinstance(x, Tensor) else x for x in arguments)
        found: Tensor = formula(log_mass, *typed)
        return found

    def _steps(self, strength: float, cell_volume: float, orientations: int) -> list[Step] | None:
        return None if self._is_replaced() else [self._step(strength, cell_volume, orientations)]

    def _is_replaced(self) -> bool:
        return getattr(self.prox, "__func__", None) is not _BuiltIn.prox

    def _mapped(self, carry: Callable[[Tensor], Tensor]) -> Energy | None:
        return None if self._is_replaced() else self


class _Isotropic(_BuiltIn):
    def _same_for_all_orientations(self) -> bool:
        return True


class PorousMedium(_Isotropic):
    """F = integral of rho^m / (m - 1), for m > 1. Its flow is d rho / dt = Laplacian of rho^m."""

    def __init__(self, m: float) -> None:
        self.m = real(m, "m")
        if not 1 < self.m < math.inf:
            raise ValueError(f"m must be finite and above 1, not {m}; the limit at 1 is Entropy()")

    def _step(self, strength: float, cell_volume: float, orientations: int) -> Step:
        return formulas.porous, self.m - 1, math.log(strength * self.m), math.log(cell_volume)


class Entropy(_Isotropic):
    """F = weight times the integral of rho (log rho - 1). Its flow is the heat equation."""

    _stage = LOGARITHMIC

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = positive(weight, "weight")

    def _step(self, strength: float, cell_volume: float, orientations: int) -> Step:
        pull = strength * self.weight
        return formulas.affine, 1 / (1 + pull), math.log(cell_volume), pull / (1 + pull), 0.0


class Potential(_BuiltIn):
    """F = integral of V rho, for values V [N, H, W] or [H, W].

    +inf keeps mass from ending a step in a cell, but not from jumping over it. For a wall, use a
    `PathKernel`.
    """

    _stage = LINEAR

    @undifferentiated("a Potential")
    def __init__(self, values: Any) -> None:
        self.values = as_tensor(values, "values")
        if not (self.values > -math.inf).all() or not self.values.isfinite().any():
            raise ValueError("values must hold no NaN or -inf, and not be infinite everywhere")

    def _step(self, strength: float, cell_volume: float, orientations: int) -> Step:
        return formulas.affine, 1.0, self.values, -strength, 0.0

    def _same_for_all_orientations(self) -> bool:
        return self.values.dim() < 3 or len(self.values) == 1

    def _mapped(self, carry: Callable[[Tensor], Tensor]) -> Energy | None:
        if self._is_replaced():
            return None
        other = copy.copy(self)
        other.values = carry(self.values)
        return other

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        check_devices(mu=measure, potential=self.values)
        shape, grid = self.values.shape, measure.shape[-3:]
        if len(shape) > 3 or any(
            a not in (1, b) for a, b in zip(shape[::-1], grid[::-1], strict=False)
        ):
            raise ValueError(f"a potential {list(shape)} does not fit the grid {list(grid)}")


def capped_positions(log_mass: Tensor, log_cap: float) -> Tensor:
    """Return the masses, scaled down at each position whose orientations add up to over the cap."""
    return log_mass + (log_cap - log_mass.logsumexp(-3, keepdim=True)).clamp_max(0)


class DensityCap(_Isotropic):
    """The constraint that the density is at most this, as in a crowd.

    Args:
        density: the most mass per volume of poses, or per area.
        per: "pose" caps rho, and so each heading by itself. "position" caps the mass per area, over
            all headings; that can be added only to an `Entropy` or a `Potential`.
    """

    _stage = CONSTRAINT

    def __init__(self, density: float, per: str = "pose") -> None:
        if per not in ("pose", "position"):
            raise ValueError(f"per must be 'pose' or 'position', not {per!r}")
        self.density, self.per = positive(density, "density"), per

    def _most(self, orientations: int, cell_volume: float) -> float:
        """Return the most mass in a cell, or at a position."""
        is_by_area = self.per == "position" and orientations > 1
        return self.density * cell_volume * (orientations / (2 * math.pi) if is_by_area else 1)

    def _step(self, strength: float, cell_volume: float, orientations: int) -> Step:
        formula = formulas.capped if self.per == "pose" else capped_positions
        return formula, math.log(self._most(orientations, cell_volume))

    def _same_for_all_orientations(self) -> bool:
        return self.per == "pose"

    def _in_a_volume(self) -> Energy:
        return self if self.per == "pose" else DensityCap(self.density)

    def _capacity(self, cells: Tensor, cell_volume: float) -> Tensor | None:
        places = cells if self.per == "pose" else cells.any(-3, keepdim=True)
        return places.to(widest(cells)) * self._most(cells.shape[-3], cell_volume)

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        places = measure.shape[-3 if self.per == "pose" else -2 :].numel()
        room = self._most(measure.shape[-3], cell_volume) * places
        if (measure.sum((-3, -2, -1)) > room * (1 + 1e-6)).any():
            raise ValueError(
                f"a density of {self.density:g} leaves room for a mass of only {room:g}"
            )


class ProximalMap(Energy, Stored):
    """An energy of your own, given as a function with the arguments and meaning of `Energy.prox`.

    Adding a `DensityCap` to it is exact only if it acts on each cell alone.
    """

    def __init__(self, function: Callable[[Tensor, float, float], Tensor]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self.function = function

    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        return self.function(log_mass, strength, cell_volume)


class _Sum(Energy):
    def __init__(self, *terms: Energy) -> None:
        self.terms = tuple(sorted(terms, key=lambda term: term._stage))
        if sum(term._stage == GENERAL for term in terms) > 1:
            raise ValueError("a sum of energies may hold at most one PorousMedium or ProximalMap")
        # A cap by position moves all headings at once, so no map by cell can follow or precede it.
        kinds = {getattr(term, "per", "pose") for term in terms if term._stage >= GENERAL}
        if len(kinds) > 1:
            raise ValueError("a DensityCap per position can be added only to Entropy and Potential")

    def __reduce__(self) -> tuple[Any, ...]:
        return energy_sum, self.terms

    def _with_strengths(self, strength: float) -> Iterator[tuple[Energy, float]]:
        for term in self.terms:
            yield term, strength
            if isinstance(term, Entropy):  # it joins the KL term, which dilutes those that follow
                strength /= 1 + strength * term.weight

    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        for term, own in self._with_strengths(strength):
            log_mass = term.prox(log_mass, own, cell_volume)
        return log_mass

    def _steps(self, strength: float, cell_volume: float, orientations: int) -> list[Step] | None:
        each = [
            term._steps(own, cell_volume, orientations)
            for term, own in self._with_strengths(strength)
        ]
        return None if None in each else [step for steps in each for step in steps or ()]

    def _terms(self) -> tuple[Energy, ...]:
        return self.terms

    def _same_for_all_orientations(self) -> bool:
        return all(term._same_for_all_orientations() for term in self.terms)

    def _mapped(self, carry: Callable[[Tensor], Tensor]) -> Energy | None:
        terms = [part for term in self.terms if (part := term._mapped(carry))]
        return _Sum(*terms) if len(terms) == len(self.terms) else None

    def _in_a_volume(self) -> Energy:
        return _Sum(*(term._in_a_volume() for term in self.terms))

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        for term in self.terms:
            term._check(measure, cell_volume)

    def _capacity(self, cells: Tensor, cell_volume: float) -> Tensor | None:
        rooms = [x for term in self.terms if (x := term._capacity(cells, cell_volume)) is not None]
        return functools.reduce(torch.minimum, rooms) if rooms else None
