"""Energies for gradient flows. Each is known to the solver by its proximal map alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from se2cuda._inputs import as_tensor, check_devices, positive, real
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
        """The log of the measure s that minimises KL(s | exp(log_mass)) + strength F(s).

        log_mass is [batch, N, H, W], and may hold -inf.
        """

    def __add__(self, other: "Energy") -> "Energy":
        return (
            _Sum(*self._terms(), *other._terms()) if isinstance(other, Energy) else NotImplemented
        )

    def _terms(self) -> tuple["Energy", ...]:
        return (self,)

    def _steps(self, strength: float, cell_volume: float) -> list[Step] | None:
        """Return `prox` as formulas that the kernels have, or None if it is the caller's code."""
        return None

    def _same_for_all_orientations(self) -> bool:
        """If so, it can be given half of a field that repeats after a half turn."""
        return False

    def _same_on_any_grid(self) -> bool:
        """If so, the solver may also apply it on coarser grids."""
        return False

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        """Raises if there is no flow from this measure."""
        return None


class _BuiltIn(Energy):
    @abstractmethod
    def _step(self, strength: float, cell_volume: float) -> Step:
        """Return the one formula of its proximal map."""

    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        formula, *arguments = self._step(strength, cell_volume)
        typed = (x.to(log_mass.dtype) if isinstance(x, Tensor) else x for x in arguments)
        found: Tensor = formula(log_mass, *typed)
        return found

    def _steps(self, strength: float, cell_volume: float) -> list[Step] | None:
        is_replaced = getattr(self.prox, "__func__", None) is not _BuiltIn.prox
        return None if is_replaced else [self._step(strength, cell_volume)]


class _Isotropic(_BuiltIn):
    def _same_for_all_orientations(self) -> bool:
        return True

    def _same_on_any_grid(self) -> bool:
        return type(self).__module__ == __name__  # a user's subclass may count on its grid


class PorousMedium(_Isotropic):
    """F = integral of rho^m / (m - 1), for m > 1. Its flow is d rho / dt = Laplacian of rho^m."""

    def __init__(self, m: float) -> None:
        self.m = real(m, "m")
        if not 1 < self.m < math.inf:
            raise ValueError(f"m must be finite and above 1, not {m}; the limit at 1 is Entropy()")

    def _step(self, strength: float, cell_volume: float) -> Step:
        return formulas.porous, self.m - 1, math.log(strength * self.m), math.log(cell_volume)


class Entropy(_Isotropic):
    """F = weight times the integral of rho (log rho - 1). Its flow is the heat equation."""

    _stage = LOGARITHMIC

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = positive(weight, "weight")

    def _step(self, strength: float, cell_volume: float) -> Step:
        pull = strength * self.weight
        return formulas.affine, 1 / (1 + pull), math.log(cell_volume), pull / (1 + pull), 0.0


class Potential(_BuiltIn):
    """F = integral of V rho, for values V [N, H, W] or [H, W]. +inf keeps mass out of a cell."""

    _stage = LINEAR

    @undifferentiated("a Potential")
    def __init__(self, values: Any) -> None:
        self.values = as_tensor(values, "values")
        if not (self.values > -math.inf).all() or not self.values.isfinite().any():
            raise ValueError("values must hold no NaN or -inf, and not be infinite everywhere")

    def _step(self, strength: float, cell_volume: float) -> Step:
        return formulas.affine, 1.0, self.values, -strength, 0.0

    def _same_for_all_orientations(self) -> bool:
        return self.values.dim() < 3 or len(self.values) == 1

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        check_devices(mu=measure, potential=self.values)
        shape, grid = self.values.shape, measure.shape[-3:]
        if len(shape) > 3 or any(
            a not in (1, b) for a, b in zip(shape[::-1], grid[::-1], strict=False)
        ):
            raise ValueError(f"a potential {list(shape)} does not fit the grid {list(grid)}")


class DensityCap(_Isotropic):
    """The constraint rho <= density, as in a crowd."""

    _stage = CONSTRAINT

    def __init__(self, density: float) -> None:
        self.density = positive(density, "density")

    def _step(self, strength: float, cell_volume: float) -> Step:
        return formulas.capped, math.log(self.density * cell_volume)

    def _same_on_any_grid(self) -> bool:
        return False  # its pressure depends on exactly which cells are full

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        room = self.density * cell_volume * measure.shape[-3:].numel()
        if (measure.sum((-3, -2, -1)) > room * (1 + 1e-6)).any():
            raise ValueError(
                f"a density of {self.density:g} leaves room for a mass of only {room:g}"
            )


class ProximalMap(Energy):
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

    def _with_strengths(self, strength: float) -> Iterator[tuple[Energy, float]]:
        for term in self.terms:
            yield term, strength
            if isinstance(term, Entropy):  # it joins the KL term, which dilutes those that follow
                strength /= 1 + strength * term.weight

    def prox(self, log_mass: Tensor, strength: float, cell_volume: float) -> Tensor:
        for term, own in self._with_strengths(strength):
            log_mass = term.prox(log_mass, own, cell_volume)
        return log_mass

    def _steps(self, strength: float, cell_volume: float) -> list[Step] | None:
        each = [term._steps(own, cell_volume) for term, own in self._with_strengths(strength)]
        return None if None in each else [step for steps in each for step in steps or ()]

    def _terms(self) -> tuple[Energy, ...]:
        return self.terms

    def _same_for_all_orientations(self) -> bool:
        return all(term._same_for_all_orientations() for term in self.terms)

    def _same_on_any_grid(self) -> bool:
        return all(term._same_on_any_grid() for term in self.terms)

    def _check(self, measure: Tensor, cell_volume: float) -> None:
        for term in self.terms:
            term._check(measure, cell_volume)
