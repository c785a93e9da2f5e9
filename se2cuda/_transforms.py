"""Keeps code that steers by values, or hands out addresses, right under torch's transforms.

Each transform either gives the eager answer, or an error that names what is not supported.

No solver may be traced. Dynamo reuses the code of a frame for any objects of the same classes, even
if it has branched on whether two of them are one. A solver could then take the wrong half step.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from se2cuda._torch_private import (
    break_graph,
    in_forward_mode,
    in_torch_func,
    in_tracing_mode,
    without_tracing_modes,
)

P = ParamSpec("P")
T = TypeVar("T")
AUTOCAST_DEVICES = "cpu", "cuda", "mps", "xpu"
Gradient = Callable[[Tensor], Sequence[Tensor | None]]


def is_transformed() -> bool:
    """Return whether tensors may be wrapped by torch.func, or have tangents."""
    return in_torch_func() or in_forward_mode()


def is_traced() -> bool:
    """Return whether a compiler, an exporter or a tracer is recording the calls."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or in_tracing_mode()


def in_function_mode() -> bool:
    """Return whether a mode overrides torch's functions, as one that sets a default device does."""
    return torch.overrides.has_torch_function((None,))


@contextlib.contextmanager
def plain_modes() -> Iterator[None]:
    """Turn autocast off, and put new tensors on the CPU unless they are told otherwise."""
    with contextlib.ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        if in_function_mode():
            stack.enter_context(torch.device("cpu"))
        yield


@functools.cache
def _untraced_call() -> Callable[..., Any]:
    """Return a caller that dynamo does not trace.

    It is made once and late, since that is slow and loads dynamo.
    """
    call: Callable[..., Any] = torch.compiler.disable(
        lambda f, /, *args, **kwargs: f(*args, **kwargs)
    )
    return call


def outside_the_graph(function: Callable[P, T]) -> Callable[P, T]:
    """Return the function in a form that dynamo leaves alone.

    Dynamo may compile the frames under one that it has skipped, so this is needed even when nothing
    is tracing.
    """
    if torch.compiler.is_compiling():
        untouched: Callable[P, T] = torch.compiler.disable(function)
        return untouched
    return (
        functools.partial(_untraced_call(), function)
        if "torch._dynamo" in sys.modules
        else function
    )


class _Call:
    """A function of plain tensors. Its result goes past autograd, so it may be any object."""

    def __init__(self, name: str, function: Callable[..., Any], limit: str = "") -> None:
        self.name, self.function, self.limit, self.result = name, function, limit, None

    def refusal(self, derivative: str) -> RuntimeError:
        return NotImplementedError(
            f"{self.name} {self.limit or 'is not differentiable'}{derivative}"
        )


class _Unwrapped(torch.autograd.Function):
    """torch.func calls `forward` with its wrappers off, and its transforms suspended."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> Any:
        call.result = call.function(*tensors)
        return torch.empty(0, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise ctx.call.refusal("")

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> Any:
        raise ctx.call.refusal(": forward mode is not supported")

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _Call, *_: Tensor) -> Any:
        raise NotImplementedError(f"vmap over {call.name} is not supported")


class _Inspected(_Unwrapped):
    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _Call, *tensors: Tensor) -> Any:
        return _Inspected.apply(call, tensors[0].movedim(in_dims[1], 0)), None


class _LastDerivative(_Unwrapped):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> Any:
        with plain_modes():
            return tuple(call.function(*tensors))

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _Call, *tensors: Tensor) -> Any:
        return one_by_one(_LastDerivative.apply, info, in_dims, call, *tensors)


class _WithGradient(_Unwrapped):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> Any:
        output, call.result, vars(call)["report"] = call.function(*tensors)
        return output

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        gradient = outside_the_graph(lambda cotangent, *_: ctx.call.result(cotangent))
        return None, *last_derivative(ctx.call.name, gradient, *cotangents, *ctx.saved_tensors)


def one_by_one(function: Any, info: Any, in_dims: Any, *arguments: Any) -> tuple[Any, Any]:
    """Serve vmap by calling the function on each item in turn, which is slow but always right."""
    results = [
        function(
            *(
                x.select(dim, k) if isinstance(dim, int) else x
                for x, dim in zip(arguments, in_dims, strict=True)
            )
        )
        for k in range(info.batch_size)
    ]
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    stacked = tuple(
        None if parts[0] is None else torch.stack(parts) for parts in zip(*results, strict=True)
    )
    return stacked, tuple(None if part is None else 0 for part in stacked)


def inspect(check: Callable[[Tensor], object], tensor: Tensor) -> None:
    """Run a check that reads values. Under vmap it sees the whole batch, as leading axes."""
    if in_torch_func():
        _Inspected.apply(_Call("", check), tensor.detach())
    else:
        check(tensor.detach())


def constant(tensor: Tensor, name: str) -> Tensor:
    """Return the tensor detached.

    A transform would take that for a zero derivative, so there it raises.
    """
    if torch.compiler.is_compiling() or not is_transformed():
        return tensor.detach()
    call = _Call(name, Tensor.detach)
    if tensor.requires_grad and in_torch_func():
        raise call.refusal("")
    _Unwrapped.apply(call, tensor)
    assert call.result is not None
    return call.result


def made_plainly(make: Callable[[], T]) -> T:
    """Call make with all modes and transforms off, so that a cached result suits any caller."""

    def plainly() -> T:
        with torch.inference_mode(False), plain_modes(), without_tracing_modes():
            return make()

    return _suspending_transforms(plainly)


def _suspending_transforms(function: Callable[[], T]) -> T:
    if not in_torch_func():
        return function()
    call = _Call("", function)
    _Unwrapped.apply(call)
    result: Any = call.result
    return result


def last_derivative(
    name: str, function: Callable[..., Sequence[Any]], *tensors: Tensor | None
) -> tuple[Any, ...]:
    """Return function(*tensors), as results that raise an error if they are differentiated."""
    found: tuple[Any, ...] = _LastDerivative.apply(
        _Call(name, function, "is differentiable only once"), *tensors
    )
    return found


def with_gradient(
    name: str, solve: Callable[..., tuple[Tensor, Gradient]], *tensors: Tensor | None
) -> Tensor:
    """Return the tensor that solve makes, whose gradients its second result computes."""
    return with_gradient_and_report(name, lambda *given: (*solve(*given), None), *tensors)[0]


def with_gradient_and_report(
    name: str, solve: Callable[..., tuple[Tensor, Gradient, T]], *tensors: Tensor | None
) -> tuple[Tensor, T]:
    """Return `with_gradient`, and the third thing that solve returns, which autograd never sees."""
    if not is_transformed() and not any(x is not None and x.requires_grad for x in tensors):
        output, _, report = solve(*tensors)
        return output, report
    call = _Call(name, solve, "is differentiable in reverse mode")
    output = _WithGradient.apply(call, *tensors)
    return output, vars(call).pop("report")


def untraced(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator for a function that runs eagerly between graphs, and has no vmap."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def eagerly(*arguments: P.args, **options: P.kwargs) -> T:
            if is_traced():
                raise NotImplementedError(f"exporting or tracing {name} is not supported")
            if in_torch_func():
                leaves: list[Any] = []
                _mapped(leaves.append, (arguments, options))
                leaves += [x for leaf in leaves for x in getattr(leaf, "_tensors", dict)().values()]
                tensors = (leaf.detach() for leaf in leaves if isinstance(leaf, Tensor))
                _Unwrapped.apply(_Call(name, lambda *_: None), *tensors)
            with plain_modes():
                return function(*arguments, **options)

        @functools.wraps(function)
        def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
            if torch.compiler.is_dynamo_compiling():
                break_graph(f"{name} within one graph is not supported")
            return outside_the_graph(eagerly)(*arguments, **options)

        return wrapper

    return decorate


def undifferentiated(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return an `untraced` decorator that detaches the arguments, and fixes a learned kernel."""

    def fixed(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return constant(leaf, name)
        return leaf._fixed(name) if hasattr(leaf, "_fixed") else leaf

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @untraced(name)
        @functools.wraps(function)
        def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
            given, named = _mapped(fixed, (arguments, options))
            return _suspending_transforms(lambda: function(*given, **named))

        return wrapper

    return decorate


def _mapped(function: Callable[[Any], Any], node: Any) -> Any:
    """Return nested lists, tuples and dicts with the function applied to all that they hold."""
    if isinstance(node, dict):
        return {name: _mapped(function, item) for name, item in node.items()}
    is_numbers = isinstance(node, list) and bool(node) and isinstance(node[0], int | float)
    if not isinstance(node, list | tuple) or is_numbers:  # a long list need not be walked
        return function(node)
    items = [_mapped(function, item) for item in node]
    return getattr(node, "_make", type(node))(items)
