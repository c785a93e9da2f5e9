"""What training code does to a loss and a layer: parametrizations, checkpoints and tracing."""

import copy
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from basics import METRIC, normalised
from public_calls import FIELD, LIETORCH, OTHER, paths
from torch.nn import Parameter, Softplus
from torch.nn.utils import parametrize

import se2cuda
from se2cuda import GibbsKernel, SinkhornLoss

X, Y = torch.zeros(2, 1, 16, 16)
X[0, 4, 3:11] = Y[0, 6:13, 10] = 1
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning"
)


@pytest.mark.parametrize("name", ["eps", "metric", "metric_1"])
def test_a_parametrization_is_seen_and_trained(name):
    def kernel(eps, metric):
        return GibbsKernel(eps, (1, metric, 3) if name == "metric_1" else metric)

    raw = [Parameter(torch.tensor(x)) for x in (0.5, 1.5 if name == "metric_1" else METRIC)]
    loss, k = SinkhornLoss(kernel(*raw), orientations=4), int(name != "eps")
    parametrize.register_parametrization(loss, name, Softplus())
    with torch.no_grad():
        raw[k] -= 1.2  # which makes some of it negative
    right = SinkhornLoss(
        kernel(*(Softplus()(x) if j == k else x for j, x in enumerate(raw))), orientations=4
    )
    values = loss(X, Y), right(X, Y)
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value, raw) for value in values))
    torch.testing.assert_close(loss.kernel.log_apply(FIELD), right.kernel.log_apply(FIELD))
    torch.testing.assert_close(copy.deepcopy(loss)(X, Y), values[1])
    torch.compiler.reset()
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(X, Y), values[1])

    loss.kernel = GibbsKernel(Parameter(torch.tensor(3.0)), METRIC)
    assert list(loss.state_dict()) == ["eps"]
    assert loss(X, Y) == SinkhornLoss(loss.kernel, orientations=4)(X, Y)


@pytest.mark.parametrize("options", [{}, {"lift": "ink"}, {"inputs": "measures"}])
def test_the_gradient_at_very_low_logits(options):
    shape = (1, 4, 16, 16) if "inputs" in options else X.shape
    noise, loss = 0.3 * torch.randn(shape), SinkhornLoss(orientations=4, tol=1e-5, **options)

    def gradient(bias):
        logits = (noise + bias).requires_grad_()
        return torch.autograd.grad(loss(logits.exp(), Y.expand(shape)), logits)[0]

    right = gradient(-20)
    assert (gradient(-85) - right).abs().max() < 1e-3 * right.abs().max()
    # No float32 can hold the slope by these pixels, but the logits still get its direction.
    assert torch.cosine_similarity(gradient(-92).flatten(), right.flatten(), 0) > 0.99


@pytest.mark.parametrize("lift", ["ink", "score"])
def test_very_low_logits_with_a_penalty(lift):
    logits = (0.3 * torch.randn(X.shape) - 85).requires_grad_()
    loss = SinkhornLoss(lift=lift, orientations=4, marginal_penalty=10.0)
    value = loss(logits.sigmoid(), Y)
    assert value.item() == pytest.approx(loss(0 * Y, Y).item(), 1e-3)
    assert torch.autograd.grad(value, logits)[0].isfinite().all()


class Own(se2cuda.Kernel):
    def log_apply(self, f, adjoint=False):
        return GibbsKernel(2.0).log_apply(f)


def reloaded(thing, **options):
    stored = io.BytesIO()
    torch.save(thing, stored)
    public = [x for name in se2cuda.__all__ if isinstance(x := getattr(se2cuda, name), type)]
    with torch.serialization.safe_globals([*public, Own]):
        return torch.load(io.BytesIO(stored.getvalue()), weights_only=True, **options)


KERNELS = {
    "fused": lambda: GibbsKernel(2.0, METRIC),
    "learned": lambda: GibbsKernel(Parameter(torch.tensor(2.0)), METRIC),
    "table": lambda: GibbsKernel(2.0, METRIC, distance="logarithmic"),
    "heat": lambda: se2cuda.HeatKernel(2.0),
    "paths": lambda: se2cuda.PathKernel(6.0, METRIC, steps=2, running_cost=FIELD),
    "walls": lambda: se2cuda.PathKernel(6.0, steps=2, walls=torch.zeros(3, 4)),
    "own": lambda: Own(2.0),
}


def test_allowing_the_public_classes_opens_a_checkpoint_of_sets():
    a, b = se2cuda.PoseSet(torch.rand(2, 5, 3)), se2cuda.PoseSet(torch.rand(7, 3))
    result = se2cuda.sinkhorn(a, b, KERNELS["learned"]())
    own, twin = reloaded([a, result])
    assert own.poses.equal(a.poses) and twin.displacement.equal(result.displacement)


@pytest.mark.parametrize("name", KERNELS)
def test_allowing_the_public_classes_opens_a_checkpoint(name):
    kernel, a = KERNELS[name](), normalised(FIELD)
    result, loss = se2cuda.sinkhorn(a, OTHER, kernel), SinkhornLoss(kernel, inputs="measures")
    energy = se2cuda.Entropy() + se2cuda.Potential(FIELD) + se2cuda.DensityCap(1.0)
    flow = se2cuda.gradient_flow(a, kernel, energy, tau=0.1, steps=1)
    centre = se2cuda.barycenter(torch.stack([a, OTHER]), kernel)
    twins = reloaded([result, loss, energy, flow, centre])
    torch.testing.assert_close(twins[0].plan_operator @ a, result.plan_operator @ a)
    torch.testing.assert_close(twins[1](a[None], OTHER[None]), loss(a[None], OTHER[None]))
    torch.testing.assert_close(twins[2].prox(a[None], 1, 1), energy.prox(a[None], 1, 1))
    assert twins[3].measures.equal(flow.measures) and twins[4].measure.equal(centre.measure)


def test_a_bridge_opens_too():
    found = se2cuda.bridge(normalised(FIELD), OTHER, paths(), density_cap=0.2)
    drawn = (x.sample_paths(5, generator=torch.manual_seed(0)) for x in (found, reloaded(found)))
    assert torch.equal(*drawn)


MODULES = {name: case for name, case in LIETORCH.items() if isinstance(case[1], torch.nn.Module)}


@pytest.mark.parametrize("name", MODULES)
def test_a_traced_layer_can_be_scripted_and_saved(name):
    (field, layer), stored = MODULES[name], io.BytesIO()
    torch.jit.save(torch.jit.script(torch.jit.trace(layer, field)), stored)
    traced, other = torch.jit.load(io.BytesIO(stored.getvalue())), field.flip(-1) ** 2
    torch.testing.assert_close(traced(other), layer(other))


@pytest.mark.parametrize("lift", ["ink", "score"])
def test_a_traced_loss(lift):
    loss = SinkhornLoss(lift=lift, orientations=4)
    torch.testing.assert_close(torch.jit.trace(loss, (X, Y))(Y.mT, X), loss(Y.mT, X))


def test_script_takes_the_operators():
    def smooth(f):
        return torch.ops.se2cuda.gibbs_log_apply(f, [1.0, 1.5, 3.0], "auto")

    torch.testing.assert_close(
        torch.jit.script(smooth)(FIELD), GibbsKernel(1, METRIC).log_apply(FIELD)
    )


def test_private_interfaces_of_torch_are_in_one_file():
    private = re.compile(r"(?<![\w\"])(torch|forward_ad)(\.\w+)*\._[a-zA-Z]|from torch.* import _")
    files = Path(se2cuda.__file__).parent.rglob("*.py")
    assert [path.name for path in files if private.search(path.read_text())] == [
        "_torch_private.py"
    ]


WITHOUT_THEM = """
import sys, torch, pytest
from torch.autograd import forward_ad
from torch.utils import _python_dispatch
probes = "_are_functorch_transforms_active", "_len_torch_dispatch_stack", "_get_dispatch_mode"
gone = {
    torch: ["_assert_async"],
    torch._C: probes,
    forward_ad: ["_set_fwd_grad_enabled"],
    _python_dispatch: ["_disable_current_modes"],
}
with pytest.MonkeyPatch.context() as patch:  # torch itself needs them back
    for owner, names in gone.items():
        for name in names:
            patch.delattr(owner, name)
    import se2cuda
assert not {"se2cuda.io", "PIL", "tifffile", "yaml"} & set(sys.modules)
x = torch.eye(5)[None].requires_grad_()
loss = lambda x: se2cuda.SinkhornLoss()(x, x.detach().flip(1)).sum()
value = loss(x)
torch.testing.assert_close(torch.func.grad(loss)(x), torch.autograd.grad(value, x)[0])
with pytest.raises(NotImplementedError, match="not differentiable"):
    torch.func.grad(lambda x: se2cuda.image_barycenter(x).sum())(x)
with pytest.raises(NotImplementedError, match="forward mode is not supported with torch"):
    torch.func.jvp(loss, (x,), (x,))
print(value.item(), se2cuda.io.ReadError.__name__)
"""


def test_without_them_only_their_transforms_fail_and_the_readers_load_late():
    ran = subprocess.run([sys.executable, "-c", WITHOUT_THEM], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    right = SinkhornLoss()(torch.eye(5)[None], torch.eye(5)[None].flip(1)).item()
    assert float(ran.stdout.split()[0]) == pytest.approx(right, 1e-4)
