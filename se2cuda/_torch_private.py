"""Every private interface of PyTorch that we use, since none of these has a public form.

Any release may drop one. A question about torch's state is then answered by a slower probe.
Anything else raises an error when it is called, so only the transform that needs it fails.
"""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx.experimental import proxy_tensor


def _found(module: str, name: str, otherwise: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name, otherwise)
    except ImportError:
        return otherwise


def _needed(module: str, name: str, transform: str) -> Callable[..., Any]:
    """Return that function, or one that says which transform cannot do without it."""

    def missing(*_: Any) -> NoReturn:
        raise NotImplementedError(
            f"{transform} is not supported with torch {torch.__version__}, which lacks "
            f"{module}.{name}"
        )

    function: Callable[..., Any] = _found(module, name, missing)
    return function


class _WithoutRules(torch.autograd.Function):
    """torch.func refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _refuses_plain_functions() -> bool:
    try:
        _WithoutRules.apply()
    except RuntimeError:
        return True
    return False


in_torch_func: Callable[[], bool] = _found(
    "torch._C", "_are_functorch_transforms_active", _refuses_plain_functions
)
# Without it, every call goes through the dispatcher, where any mode sees it.
count_dispatch_modes: Callable[[], int] = _found("torch._C", "_len_torch_dispatch_stack", lambda: 1)
below_autograd = _needed("torch._C", "_AutoDispatchBelowAutograd", "tracing an operator")
enable_forward_mode = _needed("torch.autograd.forward_ad", "_set_fwd_grad_enabled", "forward mode")
assert_in_graph = _needed("torch", "_assert_async", "torch.compile")
_suspend_modes = _needed("torch.utils._python_dispatch", "_disable_current_modes", "tracing")
_mode_at, _keys = (_found("torch._C", x) for x in ("_get_dispatch_mode", "_TorchDispatchModeKey"))
_TRACERS = [getattr(_keys, name, None) for name in ("PROXY", "FAKE")]
_KNOWS_TRACERS = _mode_at is not None and None not in _TRACERS


def in_forward_mode() -> bool:
    """Return whether a level of dual tensors is open."""
    if (level := getattr(forward_ad, "_current_level", None)) is not None:
        return bool(level >= 0)
    probe = torch.empty(0, device="cpu")
    return forward_ad.unpack_dual(probe).primal is not probe


def in_tracing_mode() -> bool:
    """Return whether operators are being recorded in a graph, or run on fake tensors."""
    if _KNOWS_TRACERS:
        return _mode_at(_TRACERS[0]) is not None or _mode_at(_TRACERS[1]) is not None
    return proxy_tensor.get_proxy_mode() is not None or type(torch.empty(0)) is not Tensor


def without_tracing_modes() -> Any:
    """Return a context in which new tensors are real, and are not recorded."""
    return _suspend_modes() if in_tracing_mode() else contextlib.nullcontext()


def break_graph(reason: str) -> None:
    """Give the reason for a break in a compiled graph, if this torch can show one."""
    if torch.__version__ >= "2.8" and hasattr(torch._dynamo, "graph_break"):
        torch._dynamo.graph_break(reason)


def serve_torch_func(library: torch.library.Library, name: str, rule: Callable[..., Any]) -> None:
    """Let torch.func reach this rule from `torch.ops`. Our own functions do not need it."""
    with contextlib.suppress(RuntimeError):  # the dispatch key is unknown
        library.impl(name, rule, "FuncTorchDynamicLayerFrontMode")


def parameters_of(module: torch.nn.Module) -> dict[str, Any]:
    """Return the module's own table of parameters, which unlike its methods takes any tensor."""
    return module._parameters
