"""The model of a GPU, on kernels whose time can be worked out by hand, and on a small solve."""

import json

import numpy as np
import pytest
import torch
from basics import digits, lifted
from emulator import BUILT
from ptx import decode, for_cuda, model
from ptx.machine import Program

pytestmark = pytest.mark.skipif(BUILT is None, reason="`make test` builds the PTX machine")


def load_of(body, threads=32):
    """Return the load of a block. %rd2 is the address of a thread's own float."""
    ptx = f""".entry probe(.param .u64 data) {{
        ld.param.u64 %rd1, [data]; mov.u32 %r1, %tid.x; mad.wide.u32 %rd2, %r1, 4, %rd1;
        {body} ret;
    }}"""
    data, program = torch.ones(4096), Program(decode.Kernel(decode.entries(ptx)["probe"]))
    (load,) = program.time([0], threads, 4096, [data.data_ptr().to_bytes(8, "little")], [data])
    assert (data == 1).all()
    return dict(zip(("cycles", "instructions", "load_store", "special", "l2"), load, strict=True))


def added(body, more, key="cycles", **options):
    return load_of(body + more, **options)[key] - load_of(body, **options)[key]


def test_a_chain_of_sums_waits_for_each_and_independent_ones_do_not():
    chained, independent = "add.f32 %f1, %f1, %f1;", "add.f32 %f1, %f2, %f2;"
    assert added(20 * chained, 10 * chained) == 40
    assert added(20 * independent, 10 * independent) == 10
    assert added("", 10 * chained, "instructions", threads=128) == 40


def test_a_load_waits_for_l2_once_and_then_for_l1():
    load = "ld.global.u32 %r2, [%rd2]; mad.wide.u32 %rd2, %r2, 0, %rd2;"
    assert 270 < added("", load) < 285 and 35 < added(load, load) < 45
    assert load_of(2 * load + "st.global.u32 [%rd2], %r1;")["l2"] == 128


@pytest.mark.parametrize(("stride", "cycles"), [(4, 1), (8, 2), (128, 32)])
def test_shared_memory_takes_a_cycle_for_each_word_of_its_busiest_bank(stride, cycles):
    store = f"mul.lo.u32 %r2, %r1, {stride}; st.shared.u32 [%r2], %r1;"
    assert load_of(store)["load_store"] == cycles


def launch(kernel, blocks):
    return model.Launch(kernel, blocks, 4, np.array([[1000.0, 3400, 10, 10, 0]]))


def test_a_launch_that_fills_the_gpu_takes_time_in_step_with_its_blocks():
    one, wave, many, more = (launch("k", n).seconds() for n in (1, 132, 13200, 26400))
    assert one == wave == pytest.approx(2**0.5 * 1000 / model.HERTZ)
    assert more == pytest.approx(2 * many) and many > 100 * 1000 / model.HERTZ


def test_calibration_gives_back_what_was_measured(tmp_path):
    solves = {"a case": [launch("log_sum<float,1>", 1000)] * 3 + [launch("chain<float>", 1)]}
    own = {"kind": "launch", "case": "a case", "contender": "se2cuda", "count": 3}
    rows = [
        {"kind": "cost", "name": model.LAUNCH_COST, "gpu_seconds": 1.5e-6},
        own | {"kernel": "log_sum<float, (bool)1>", "total_seconds": 3 * 40e-6},
        own | {"kernel": "log_sum<float, true>", "total_seconds": 9.0, "contender": "a rival"},
    ]
    (tmp_path / "launches.jsonl").write_text("\n".join(map(json.dumps, rows)))
    fitted, (searched, *_, unmeasured) = model.calibrated(tmp_path, solves), solves["a case"]
    assert fitted.seconds(searched) == pytest.approx(1.5e-6 + 40e-6 - model.INSIDE_SECONDS)
    assert fitted.seconds(unmeasured) == pytest.approx(1.5e-6 + unmeasured.seconds())
    with pytest.raises(ValueError, match="lacks the stages"):
        model.calibrated(tmp_path, {"another case": []})


def test_timing_a_solve_does_not_change_it():
    if not for_cuda.entries():
        pytest.skip("it needs a CUDA module with PTX")
    tool, results = pytest.importorskip("gpu_model"), []
    pair, solve = lifted(digits(2, 2)[:, ::3, ::3]), tool.SOLVES["barycenter: 64 digits"].run
    launches = tool.launches_of(tool.Solve(1, lambda: pair, lambda x: results.append(solve(x))))
    assert torch.equal(results[0].measure, solve(pair).measure)
    kernels = {launch.kernel.partition("<")[0] for launch in launches}
    assert kernels >= {"chain", "tensor_stencil", "log_sum"}
    assert all(0 < launch.seconds() < 1e-3 for launch in launches)
