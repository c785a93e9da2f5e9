"""How objects are pickled, and how those of every earlier format are still opened.

An object is stored as its format's version and its constructor's arguments, in plain types and
tensors. What follows from those is made anew, so private classes are free to change.

To change what is stored, raise `VERSION`, add a migration here, and add a fixture to tests/data.
If a class that a pickle can name moves, add its old name to `MOVED`.
"""

import functools
import operator
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

State = dict[str, Any]
VERSION, VERSION_KEY = 4, "_format"  # versions 1 to 3 stored none, and are told by their attributes


class Stored:
    """Gives a class a versioned state. By default that is all of its attributes."""

    def __getstate__(self) -> State:
        return self._to_store() | {VERSION_KEY: VERSION}

    def __setstate__(self, state: State) -> None:
        self._restore(upgraded(self, state))

    def _to_store(self) -> State:
        return dict(vars(self))

    def _restore(self, state: State) -> None:
        """Take up what `_to_store` gave. Nothing is checked, since training may have changed it."""
        vars(self).update(state)


def upgraded(owner: object, stored: State) -> State:
    """Return the state of an object in today's format, without its version."""
    state = dict(stored)
    if (version := state.pop(VERSION_KEY, 3)) > VERSION:
        raise RuntimeError(
            f"this {type(owner).__name__} was stored in format version {version}, and this se2cuda "
            f"reads up to {VERSION}; install a later one"
        )
    for base in type(owner).__mro__ if version < 4 else ():
        if base.__module__.startswith("se2cuda.") and base.__name__ in TO_VERSION_4:
            TO_VERSION_4[base.__name__](state)
    return state


def energy_sum(*terms: Any) -> Any:
    """Return the sum of these energies. A pickle names this function in place of its class."""
    return functools.reduce(operator.add, terms)


def described(kernels: list[Any]) -> list[State]:
    """Return each `KernelOperator` in plain types. Those that share their walls still do."""
    hops: dict[int, State] = {}

    def form_of(form: Any) -> State:
        if isinstance(form, tuple):
            return {"half_angle" if hasattr(form, "turn") else "volume": tuple(form)}
        if hasattr(form, "kernel"):
            return {"kernel": form.kernel, "is_tabulated": hasattr(form, "planes")}
        walls = None if form.hops.walls is None else torch.from_numpy(form.hops.walls)
        hop = hops.setdefault(id(form.hops), {"cost": tuple(form.hops.cost), "walls": walls})
        costs = {
            "running_cost": form.running_cost,
            "pressures": form.pressures,
            "level": form.level,
        }
        return {"hop": hop, "steps": form.steps} | costs

    return [kernel._asdict() | {"form": form_of(kernel.form)} for kernel in kernels]


# Up to version 3, an object was stored as all of its attributes, with the private classes in them.


def _kernel(state: State) -> None:
    state.pop("_supplied", None)
    form = state.pop("_form", None)
    if hasattr(form, "planes") and vars(form):  # it is empty if the pickle met it first
        state["_planes"] = form.kept_planes()


def _gibbs_kernel(state: State) -> None:
    if learned := state.pop("_learned", None):
        state.update(_eps=learned.eps, _metric=learned.metric)


def _path_kernel(state: State) -> None:
    form, is_learned = state["_form"], state.get("_learned_cost") is not None
    walls, over_eps = form.hops.walls, None if is_learned else form.running_cost
    state.update(
        _steps=form.steps,
        _walls=None if walls is None else torch.from_numpy(walls),
        _forward_only=form.hops.cost.forward_only,
        _drift=0.0,
        _running_cost=None if over_eps is None else over_eps * state["_eps"],
    )


def _table(state: State) -> None:
    kernel = state.pop("_kernel") if "_kernel" in state else state.pop("_tabulate").__self__
    planes = {key: x for key, x in state.pop("_recent").items() if isinstance(x, torch.Tensor)}
    state.update(kernel=kernel, planes=planes)


def _as_solved(kernels: list[Any]) -> list[State]:
    """Describe the kernels of plans, whose hops were not levelled, and paid only at their ends."""
    descriptions = described(kernels)
    for kernel in descriptions:
        if "hop" not in (form := kernel["form"]):
            continue
        cost, walls = form["running_cost"], form["hop"]["walls"]
        if cost is None:
            cost = torch.zeros(1, *(1, 1) if walls is None else walls.shape, dtype=torch.float64)
        elif kernel["geometry"] is not None:
            cost = kernel["geometry"].view(cost.shape)
        form.update(running_cost=None, level=cost / (-2 * form["steps"]))
        kernel["geometry"] = None
    return descriptions


def _plan_operator(state: State) -> None:
    (state["_kernel"],) = _as_solved([state.pop("_smoother", None) or state["_kernel"]])


def _bridge(state: State) -> None:
    height, width = state["measures"].shape[-2:]
    state["_window"] = 0, 0, height, width, height, width
    kernels = _as_solved([plan.operator for plan in state["_plans"]])
    state["_plans"] = list(zip(kernels, [plan.log_v for plan in state["_plans"]], strict=True))


def _density_cap(state: State) -> None:
    state.setdefault("per", "pose")


def _loss(state: State) -> None:
    if "kernel" in state:
        state["_kernel"] = state.pop("kernel")
    if (state.setdefault("lift", "score"), state["inputs"]) == ("ink", "auto"):
        state["inputs"] = "images"


TO_VERSION_4: dict[str, Callable[[State], None]] = {
    "Kernel": _kernel,
    "GibbsKernel": _gibbs_kernel,
    "PathKernel": _path_kernel,
    "Tabulated": _table,
    "PlanOperator": _plan_operator,
    "BridgeResult": _bridge,
    "DensityCap": _density_cap,
    "SinkhornLoss": _loss,
}


class _Smoother:
    """Receives the kernel of a transport of version 1."""

    form: Any
    eps: float
    spacing: float
    _backend_name: str

    def _asdict(self) -> State:
        return {"eps": self.eps, "spacing": self.spacing, "backend": self._backend_name}


# Where pickles look for classes that have moved, and where those are now.
MOVED = {
    "kernels.smoother": {"Smoother": "_stored._Smoother"},
    "kernels.snapshot": {"Snapshot": "kernels.operator.KernelOperator"},
    "kernels.hops": {"Hops": "paths.hops.Hops"},
    "kernels.path": {"PathKernel": "paths.kernel.PathKernel"},
    "kernels.path_form": {"Paths": "paths.form.Paths"},
    "lifting.loss": {"SinkhornLoss": "images.loss.SinkhornLoss"},
    "solvers.bridge": {"_Plan": "paths.results.Plan", "BridgeResult": "paths.results.BridgeResult"},
    "solvers.bridge_result": {"BridgeResult": "paths.results.BridgeResult"},
    "solvers.transport": {
        "PlanOperator": "solvers.results.PlanOperator",
        "SinkhornResult": "solvers.results.SinkhornResult",
    },
}
# What else a checkpoint can name. These hold only numbers and tensors.
TRUSTED = "_stored.energy_sum", "solvers.results.PlanOperator", "solvers.set_results.SetPlan"
TRUSTED_FOR_VERSION_3 = (
    "geometry.hops.HopCost",
    "kernels.fused.Fused",
    "kernels.learnable.Learned",
    "kernels.operator.KernelOperator",
    "kernels.supplied.Supplied",
    "kernels.tabulated.Tabulated",
    "solvers.energies._Sum",
)


def named(path: str) -> Any:
    """Return a class of the package by its name, from whichever layer."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"se2cuda.{module}"), name)


def register_names() -> None:
    """Let pickle find the classes that have moved, and `torch.load` trust those and our own."""
    trusted = [*map(named, TRUSTED + TRUSTED_FOR_VERSION_3)]
    for name, classes in MOVED.items():
        module = sys.modules.setdefault(f"se2cuda.{name}", ModuleType(f"se2cuda.{name}"))
        vars(module).update({old: named(new) for old, new in classes.items()})
        trusted += [(named(new), f"se2cuda.{name}.{old}") for old, new in classes.items()]
    torch.serialization.add_safe_globals(trusted)
