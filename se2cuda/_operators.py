"""Defines an operator together with its rule for every transform.

`torch.library.custom_op` has no forward mode, where it gives zeros, and none for torch.func. An
`autograd.Function` has both, so one is put before the kernel at those two dispatch keys.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from se2cuda._torch_private import below_autograd, enable_forward_mode, serve_torch_func
from se2cuda._transforms import (
    is_traced,
    is_transformed,
    one_by_one,
    outside_the_graph,
    plain_modes,
)

_LIBRARY = torch.library.Library("se2cuda", "FRAGMENT")
# Inductor must keep them out of its CUDA graphs. A solve reads from the device, and any kernel may
# keep a table, which would then lie in the graph's private pool. Older releases lack that tag.
_TAGS = tuple(
    getattr(torch.Tag, name)
    for name in ("pt2_compliant_tag", "cudagraph_unsafe")
    if hasattr(torch.Tag, name)
)


@dataclass
class Saved:
    """What a rule is given. Tensors that were not to be kept are None."""

    inputs: list[Any]
    outputs: list[Any]
    wanted: Sequence[bool] = ()  # in reverse mode, whether each input needs its gradient


class Operator:
    """A torch operator, with its rules for autograd, forward mode and vmap.

    Args:
        fields: the places of the inputs whose leading axes are a batch, as are those of outputs.
        backward: (saved, cotangent) to the gradients of the first inputs.
        jvp: (saved, *tangents) to that of the output. A tangent of zero is None.
        kept_inputs, kept_outputs: the places of the tensors that those two need.

    Only the first output is differentiable. Others are detached, unless the rules need them or a
    transform would take that for a zero derivative; then they refuse to be differentiated.
    """

    def __init__(
        self,
        schema: str,
        kernel: Callable[..., Any],
        *,
        fake: Callable[..., Any],
        fields: Sequence[int],
        backward: Callable[..., Sequence[Tensor | None]],
        jvp: Callable[..., Any],
        kept_inputs: Sequence[int] = (),
        kept_outputs: Sequence[int] = (),
    ) -> None:
        name = _LIBRARY.define(schema, tags=_TAGS)
        self.op = op = getattr(torch.ops.se2cuda, name).default
        self._fields, self._backward, self._jvp = fields, backward, jvp
        self._kept = kept_inputs, kept_outputs

        def run(*inputs: Any) -> Any:
            with plain_modes():
                found = outside_the_graph(kernel)(*inputs)
            # Autograd would not let a view that a Function has made be changed in place.
            return found.detach() if isinstance(found, Tensor) else tuple(map(Tensor.detach, found))

        def dispatch(*inputs: Any) -> Any:
            with below_autograd():
                return op(*inputs)

        dispatched, self._direct = self._function(name, dispatch), self._function(name, run)
        _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
        _LIBRARY.impl(name, dispatched.apply, "Autograd")
        serve_torch_func(_LIBRARY, name, dispatched.apply)
        torch.library.register_fake(f"se2cuda::{name}", fake, lib=_LIBRARY)

    def __call__(self, *inputs: Any) -> Any:
        """Run the operator.

        It skips the dispatcher, unless a tracer or a subclass of Tensor must see it.
        """
        if is_traced() or not all(map(is_plain, inputs)):
            return self.op(*inputs)
        return outside_the_graph(self._direct.apply)(*inputs)

    def _function(self, name: str, forward: Callable[..., Any]) -> Any:
        methods: dict[str, Any] = {
            "forward": forward,
            "setup_context": self._save,
            "backward": self._pull_back,
            "jvp": self._push_forward,
            "vmap": self._batched,
        }
        return type(
            name, (torch.autograd.Function,), {k: staticmethod(f) for k, f in methods.items()}
        )

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        outputs = output if isinstance(output, tuple) else (output,)
        ctx.inputs = [None if isinstance(x, Tensor) else x for x in inputs]
        ctx.outputs = len(outputs)
        kept = [inputs[k] for k in self._kept[0]] + [outputs[k] for k in self._kept[1]]
        ctx.save_for_backward(*kept)
        ctx.set_materialize_grads(False)
        if is_transformed():
            ctx.save_for_forward(*kept)
            ctx.shapes = [(x.shape, x.dtype, x.device) for x in outputs]
        else:
            ctx.mark_non_differentiable(*outputs[max(self._kept[1], default=0) + 1 :])

    def _restored(self, ctx: Any, kept: Sequence[Any]) -> Saved:
        saved, tensors = Saved(list(ctx.inputs), [None] * ctx.outputs), iter(kept)
        for places, values in zip(self._kept, (saved.inputs, saved.outputs), strict=True):
            for place in places:
                values[place] = next(tensors)
        return saved

    def _pull_back(
        self, ctx: Any, own: Tensor | None, *others: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if is_transformed() and any(cotangent is not None for cotangent in others):
            raise NotImplementedError("of a transport's results, only the value is differentiable")
        saved = self._restored(ctx, ctx.saved_tensors)
        saved.wanted = ctx.needs_input_grad
        gradients = () if own is None else self._backward(saved, own)
        return *gradients, *[None] * (len(ctx.inputs) - len(gradients))

    def _push_forward(self, ctx: Any, *tangents: Any) -> Any:
        # Forward mode is off in here, so an outer jvp would see a constant.
        with enable_forward_mode(True):
            primals = [
                x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors
            ]
            tangent = self._jvp(self._restored(ctx, primals), *tangents)
        # Forward mode cannot tell which outputs will be used, so it cannot refuse the others.
        unknown = (
            torch.full(shape, torch.nan, dtype=dtype, device=device)
            if dtype.is_floating_point
            else None
            for shape, dtype, device in ctx.shapes[1:]
        )
        return (tangent, *unknown) if ctx.outputs > 1 else tangent

    def _batched(self, info: Any, in_dims: Any, *inputs: Any) -> tuple[Any, Any]:
        mapped = [k for k, dim in enumerate(in_dims) if isinstance(dim, int)]
        if not set(mapped) <= set(self._fields):
            return one_by_one(self, info, in_dims, *inputs)
        batches = {
            k: inputs[k].movedim(in_dims[k], 0)
            if k in mapped
            else inputs[k].expand(info.batch_size, *inputs[k].shape)
            for k in self._fields
            if inputs[k] is not None
        }
        axes = max(batch.dim() for batch in batches.values())
        for k, batch in batches.items():
            batches[k] = batch.unflatten(0, (info.batch_size, *[1] * (axes - batch.dim())))
        found = self(*(batches.get(k, x) for k, x in enumerate(inputs)))
        return found, (0,) * len(found) if isinstance(found, tuple) else 0


def is_plain(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return True
    return type(value) in (Tensor, torch.nn.Parameter) and not value.is_meta


def total(*terms: Tensor | None) -> Tensor:
    """Return the sum of the terms that are not None."""
    first, *others = (term for term in terms if term is not None)
    return sum(others, first)
