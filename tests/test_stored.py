"""What any release stored still opens, and what is stored today names no private class."""

import copy
import functools
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import dense
import pytest
import report
import torch
from stored_objects import METRIC, A, B, objects

import se2cuda
from se2cuda.compat import lietorch

DATA = Path(__file__).parent / "data"
VERSIONS = sorted(int(path.stem.removeprefix("format")) for path in DATA.glob("format*.pt"))
PUBLIC = [x for name in se2cuda.__all__ if isinstance(x := getattr(se2cuda, name), type)]
UNLEVELLED = "transport between walls", "bridge"  # of version 3, which keep their own plans
fresh = functools.cache(functools.partial(objects, lift="score"))


def behaviour(thing):
    """Return tensors that show all that a stored object is for."""
    if isinstance(thing, se2cuda.Kernel):
        return thing.log_apply(A.log()), thing.cost_matrix(A.shape), torch.tensor(thing.spacing)
    if isinstance(thing, se2cuda.Belief):
        return thing.poses, thing.moved([[0.4, 0, 0]]).masses
    if isinstance(thing, se2cuda.Energy):
        return thing.prox(A[None].log(), 0.7, 0.2)
    if isinstance(thing, se2cuda.SinkhornLoss):
        return thing(A[None], B[None]) if thing.inputs in ("measures", "volumes") else thing(A, B)
    if isinstance(thing, torch.nn.Module):
        return thing(A[None, :, None])
    if isinstance(thing, se2cuda.PoseSet):
        return thing.poses, thing.weights
    if isinstance(thing, se2cuda.PoseSetResult):
        return thing.value, thing.value_linear, thing.displacement, thing.plan_operator @ A[0, 0]
    if isinstance(thing, se2cuda.SinkhornResult):
        plan = thing.plan_operator
        return thing.value, thing.value_linear, thing.displacement, plan @ A, plan.T @ A
    if isinstance(thing, se2cuda.BridgeResult):
        return thing.measures, thing.sample_paths(9, generator=torch.manual_seed(0))
    if isinstance(thing, se2cuda.TransportCostResult):
        return torch.stack([thing.lower, thing.upper]).round(decimals=0)
    return thing.measure


@pytest.mark.parametrize("version", VERSIONS)
def test_each_format_behaves_as_new_objects_do(version):
    stored, right = torch.load(DATA / f"format{version}.pt", weights_only=False), fresh(version)
    assert stored.keys() == right.keys()
    for twins in (stored, pickle.loads(pickle.dumps(stored)), copy.deepcopy(stored)):
        for name, thing in twins.items():
            if version == 3 and name in UNLEVELLED:
                continue
            torch.testing.assert_close(
                behaviour(thing), behaviour(right[name]), atol=1e-6, rtol=1e-6, msg=name
            )


@pytest.mark.parametrize("version", VERSIONS[2:])
def test_allowing_the_public_classes_is_enough_from_version_3(version):
    with torch.serialization.safe_globals([*PUBLIC, lietorch.LinearM2]):
        assert torch.load(DATA / f"format{version}.pt").keys() == fresh(version).keys()


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_a_stored_loss_still_learns_the_eps_of_its_kernel(version):
    loss = torch.load(DATA / f"format{version}.pt", weights_only=False)["learned loss"]
    (eps,) = loss.parameters()
    assert loss.kernel.eps is eps and torch.autograd.grad(loss(A[None], B[None]), eps)[0] != 0


@pytest.mark.parametrize("copies", [0, 1])
def test_plans_along_the_paths_of_version_3_are_kept(copies):
    stored = torch.load(DATA / "format3.pt", weights_only=False)
    transport, bridge = (copy.deepcopy(stored[k]) if copies else stored[k] for k in UNLEVELLED)
    plan, ones = transport.plan_operator, torch.ones_like(A)
    torch.testing.assert_close(plan @ ones, transport.marginal_a)
    torch.testing.assert_close(plan.T @ ones, transport.marginal_b)
    poses = bridge.sample_paths(100_000).transpose(1, 2)
    assert (se2cuda.lift_poses(poses, A.shape) - bridge.measures).abs().max() < 0.004


def test_a_stored_ink_loss_still_takes_channels_for_images():
    loss = torch.load(DATA / "format3.pt", weights_only=False)["ink loss"]
    x, y = A.repeat(2, 1, 1), B.repeat(2, 1, 1)  # as many as it has orientations
    torch.testing.assert_close(loss(x[None], y[None]), loss(x, y).mean(0, keepdim=True))


def test_the_oldest_opens_before_the_package_is_imported():
    code = f"import torch; torch.load({str(DATA / 'format1.pt')!r}, weights_only=False)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_transport_of_the_oldest_format_has_the_dense_plan():
    result = torch.load(DATA / "format1.pt", weights_only=False)["transport"]
    plan = dense.plan(se2cuda.GibbsKernel(2.0, METRIC, spacing=0.5), A, B)
    torch.testing.assert_close((result.plan_operator.T @ A).flatten(), A.flatten() @ plan)
    torch.testing.assert_close(result.value_linear, (plan * dense.cost(A.shape, METRIC, 0.5)).sum())


def test_the_present_format_has_a_fixture_and_names_no_private_class():
    stored = pickle.dumps(fresh(VERSIONS[-1]), protocol=2)
    named = {name for code, name, _ in pickletools.genops(stored) if code.name == "GLOBAL"}
    ours = {name.split()[1] for name in named if name.startswith("se2cuda")}
    assert ours - set(se2cuda.__all__) == {"PlanOperator", "SetPlan", "LinearM2", "energy_sum"}
    assert se2cuda.Entropy().__getstate__()["_format"] == VERSIONS[-1]


def test_a_later_format_is_refused_with_the_remedy():
    state = se2cuda.GibbsKernel(2.0).__getstate__() | {"_format": VERSIONS[-1] + 1}
    with pytest.raises(RuntimeError, match="install a later one"):
        object.__new__(se2cuda.GibbsKernel).__setstate__(state)


def test_what_training_has_spoilt_still_opens():
    eps, cost = torch.nn.Parameter(torch.tensor(2.0)), torch.nn.Parameter(A.clone())
    kernels = se2cuda.GibbsKernel(eps), se2cuda.PathKernel(7.0, steps=2, running_cost=cost)
    eps.data.fill_(-1), cost.data.fill_(torch.nan)
    torch.save(kernels, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=False)[0].eps == -1


class Distance:
    calls = 0

    def __call__(self, x, y, theta):
        Distance.calls += 1
        return (x * x + y * y + theta * theta).sqrt()


def test_a_table_is_not_computed_again():
    kernel = se2cuda.GibbsKernel(2.0, distance=Distance())
    right, calls = kernel.log_apply(A), Distance.calls
    assert torch.equal(pickle.loads(pickle.dumps(kernel)).log_apply(A), right)
    assert Distance.calls == calls


class RestoresItself(se2cuda.HeatKernel):
    def __setstate__(self, state):
        vars(self).update(state)


@pytest.mark.parametrize("kind", [se2cuda.HeatKernel, RestoresItself])
def test_a_kernel_keeps_what_its_user_has_put_on_it(kind):
    kernel = kind(2.0)
    kernel.latest = se2cuda.sinkhorn(A, B, kernel)
    twin = pickle.loads(pickle.dumps(kernel))
    torch.testing.assert_close(behaviour(twin), behaviour(kernel))
    torch.testing.assert_close(behaviour(twin.latest), behaviour(kernel.latest))


def test_a_benchmark_of_the_oldest_format_can_be_compared():
    run = json.loads((DATA / "bench1.json").read_text())
    assert next(report.comparison(run, run)).startswith("  1.00 times the time")
    assert "se2cuda" in "".join(report.table(run["rows"]))
