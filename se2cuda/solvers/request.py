"""What every solver does with its measures first: it crops, plans memory, checks and folds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, broadcast, capturing, check_devices, check_values, real, widest
from se2cuda._memory import require_memory
from se2cuda.autodiff.values import Ends
from se2cuda.engine.history import working_fields
from se2cuda.engine.spares import LARGEST_SHARED
from se2cuda.engine.watch import SHARE_OF_TOL
from se2cuda.kernels.grid import folded, unfolded
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.truncation import pair_list_bytes
from se2cuda.kernels.window import Window
from se2cuda.solvers.job import Job

BLANK_REMEDY = "; a blank needs a marginal_penalty"
TRANSPORT_FIELDS = 20  # for each problem, that are alive at once while its result is put together
SPARES_OF_A_JOB = 3  # the solves of a divergence, which all stay if they are small
# The mean of |log u| + |log v| is about this share of the largest cost, beside the logs of the
# masses. Should it be more, the solve checks its memory again before it goes on in float64.
TYPICAL_SHARE, LOG_OF_MASSES = 1 / 16, 30


class Footprint(NamedTuple):
    """What a job holds beside its input. The fields are counted for each problem."""

    problems: int
    members: int = 1
    scalings: float = 0  # fields as they are solved: perhaps folded, and in float64
    results: float = 0  # fields as they were given
    others: int = 0  # in bytes
    one_by_one: bool = False  # whether the engine takes a single problem at a time
    in_float64: bool = False  # whatever the type of the input

    def size(self, operator: KernelOperator, cells: Sequence[int], like: Tensor, tol: float) -> int:
        """Return the bytes, if it is solved on these cells."""
        width = 8 if self.in_float64 else like.element_size()
        if tol and like.dtype != widest(like) and operator.traits.scales:
            magnitude = TYPICAL_SHARE * operator.largest_cost(*cells[1:]) + LOG_OF_MASSES
            width = 8 if magnitude * torch.finfo(like.dtype).eps / 4 > SHARE_OF_TOL * tol else width
        problems = min(self.problems, 1) if self.one_by_one else self.problems
        plans, fields = working_fields(problems, self.members, cells, like.device)
        if (
            operator.traits.scales
            and plans * math.prod(cells) * like.element_size() <= LARGEST_SHARED
        ):
            fields *= SPARES_OF_A_JOB
        solved = (fields + self.problems * self.scalings) * math.prod(cells) * width
        results = self.problems * self.results * operator.orientations * math.prod(cells[1:])
        lists = 2 * pair_list_bytes(operator, (1, plans, *cells))  # with those of the levels
        return int(solved + results * like.element_size()) + lists + self.others


class Request(NamedTuple):
    """Checked measures, with the kernel for the cells that they are solved on."""

    operator: KernelOperator
    measures: list[Tensor]  # detached, cropped, and folded if they can be
    masses: list[Tensor]  # of the whole of each; on the host, except in a capture
    window: Window | None  # of the map, if they are cropped

    @classmethod
    def of(
        cls,
        job: Job,
        operator: KernelOperator,
        given: Mapping[str, Tensor],
        footprint: Footprint,
        *,
        remedies: Sequence[str | None] = ("", ""),
        folds: bool = True,
        crops: bool = True,
        by_mass: bool = True,
    ) -> "Request":
        """Raise unless the measures are such, and the job fits in memory.

        Args:
            remedies: for each measure, as `total_mass` takes them.
            folds, crops: whether the problem allows that.
            by_mass: whether a crop may leave out the rooms that hold none of these measures.
        """
        measures, window = [x.detach() for x in given.values()], None
        if crops and (walls := operator.walls):
            window = walls.rooms_of(measures, by_mass and job.tol > 0)
            operator, measures = operator.inside(window), [window.crop(x) for x in measures]
        like, (slices, *plane) = measures[0], measures[0].shape[-3:]
        folds = folds and operator.traits.folds and not keeps_its_shape(job, operator, like)

        def require(slices: int) -> None:
            size = footprint.size(operator, (slices, *plane), like, job.tol)
            require_memory(job.name, size, like.device)

        require(slices // (2 - slices % 2) if folds else slices)  # the least, before all is read
        masses = list(map(total_mass, measures, given, remedies))
        measures = list(folded(operator, *measures)) if folds else measures
        require(measures[0].shape[-3])
        return cls(operator, measures, masses, window)

    def cropped(self, field: Tensor) -> Tensor:
        """Return a field of the map on the cells that are solved for."""
        inside = self.window.crop(field) if self.window else field
        return inside.narrow(-3, 0, self.measures[0].shape[-3])

    def on_the_map(self, field: Tensor, outside: float | None = None) -> Tensor:
        """Return a solved field on the given cells, by default with what it has past the walls."""
        whole = unfolded(field, self.operator.orientations)
        return self.window.paste(whole, outside) if self.window else whole

    def by_geometry(self, gradient: Tensor) -> Tensor:
        """Return a gradient by what is learned, for the whole map."""
        return self.window.paste_flat(gradient) if self.window else gradient


def keeps_its_shape(job: Job, operator: KernelOperator, like: Tensor) -> bool:
    """Return whether this may be the call before a capture, which must make that one's tables."""
    return not job.tol and not like.is_cpu and operator.traits.tabulated


def transport_request(
    job: Job, given: Ends, slack: float, footprint: Footprint | None = None, *, crops: bool = True
) -> tuple[Request, Ends]:
    """Raise unless a transport is possible. Return it as it is solved, too.

    A measure may be blank if the other's marginal is free to vanish. Without a penalty, the two
    masses may differ by the share `slack`.
    """
    operator, a, b, penalties = given
    footprint = footprint or Footprint(given.batch.numel(), scalings=TRANSPORT_FIELDS)
    remedies = [BLANK_REMEDY if math.isinf(rho) else None for rho in penalties[::-1]]
    request = Request.of(job, operator, {"a": a, "b": b}, footprint, remedies=remedies, crops=crops)
    a, b = request.measures
    if given.is_balanced:
        check_balance(torch.stack(torch.broadcast_tensors(*request.masses), -1), "a and b", slack)
    if walls := request.operator.walls:
        walls.check_transport(a, b, list(penalties), job.tol or slack)
    return request, Ends(request.operator, a, b, penalties)


def as_ends(given_a: Any, given_b: Any) -> tuple[Tensor, Tensor, float]:
    """Return two measures in one type, and the share by which their masses may differ."""
    a, b = as_grid(given_a, "a"), as_grid(given_b, "b")
    check_devices(a=a, b=b)
    if a.shape[-3:] != b.shape[-3:]:
        raise ValueError(f"a and b must be on one grid, not {list(a.shape)} and {list(b.shape)}")
    broadcast(a=a.shape[:-3], b=b.shape[:-3])
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype), max(rounding_of(given_a), rounding_of(given_b))


def first_index(mask: Tensor) -> str:
    return str(mask.nonzero()[0].tolist()) if mask.dim() else ""


def total_mass(measures: Tensor, name: str, remedy: str | None = "") -> Tensor:
    """Return the mass of each measure [..., N, H, W], once it is known to be one.

    It takes one read, and comes back on the host, except in a capture. remedy ends the error for a
    blank one. With None, that is no error.
    """
    mass = measures.sum((-3, -2, -1))
    if capturing(mass) or not mass.numel():
        return mass
    seen = torch.cat([measures.amin().view(1), mass.flatten()]).cpu()
    mass = seen[1:].view(mass.shape)
    lightest, heaviest = map(float, mass.aminmax())
    if float(seen[0]) >= 0 and lightest > torch.finfo(mass.dtype).tiny and heaviest < math.inf:
        return mass
    check_values(measures, name)
    if remedy is not None and (mass == 0).any():
        raise ValueError(f"{name}{first_index(mass == 0)} has zero total mass{remedy}")
    if (unusable := ~(mass + 1 / mass).isfinite() & (mass != 0)).any():
        which = name + first_index(unusable)
        raise ValueError(f"the total mass of {which} is beyond the range of {mass.dtype}")
    return mass


def as_penalty(given: Any) -> float:
    """Return a checked marginal penalty, or infinity for none."""
    rho = math.inf if given is None else real(given, "marginal_penalty")
    if not rho > 0:
        raise ValueError(f"marginal_penalty must be positive, not {given}")
    return rho


def as_penalties(given: Any) -> list[float]:
    """Return a checked penalty for each side of a transport."""
    pair = given if isinstance(given, (tuple, list)) else (given, given)
    if len(pair) != 2:
        raise ValueError(f"marginal_penalty must be one number or two, not {len(pair)}")
    return [as_penalty(rho) for rho in pair]


def rounding_of(given: Any) -> float:
    """Return how far apart normalising could have left two masses of the given type."""
    if isinstance(given, (list, tuple)) and given:
        return rounding_of(given[0])
    name = str(getattr(given, "dtype", "float64")).removeprefix("torch.")
    return {"float64": 1e-6, "float16": 2e-3, "bfloat16": 2e-2}.get(name, 1e-4)


def check_balance(masses: Tensor, name: str, slack: float) -> None:
    """Raise unless the masses [..., n] are equal, to within this share."""
    low, high = masses.amin(-1), masses.amax(-1)
    if not capturing(masses) and (unequal := high - low > slack * high).any():
        raise ValueError(
            f"{name} must have equal total masses, not {low[unequal][0]:.7g} and "
            f"{high[unequal][0]:.7g}; divide each by its sum"
        )
