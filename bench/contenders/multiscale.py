"""The multiscale solvers for the plane. One that is not installed is skipped."""

import math

import pytest
from harness import contender, require


@contender("MultiScaleOT", "plane distance")
def multiscale_ot(case, images):
    """Schmitzer's sparse Sinkhorn, on one thread, with eps-scaling down to the case's eps."""
    require(not images.is_cuda, "it runs on the CPU")
    library, depth = pytest.importorskip("MultiScaleOT"), int(math.log2(images.shape[-1]))

    def transport_cost():
        a, b = (library.TMultiScaleSetupGrid(image.numpy(), depth) for image in images)
        costs = library.THierarchicalCostFunctionProvider_SquaredEuclidean(a, b)
        schedule = library.TEpsScalingHandler()
        schedule.setupGeometricMultiLayerB(depth + 1, case.kernel.eps, 4.0, 2, 0)
        solver = library.TSinkhornSolverStandard(schedule, 1, depth, 1e-3, a, b, costs)
        solver.initialize()
        if status := solver.solve():
            raise RuntimeError(f"it stopped with the code {status}")
        return images.new_tensor(solver.getScoreTransportCost())

    return transport_cost


@contender("GeomLoss", "plane debiased")
def geomloss(case, images):
    """Take its default of ten steps a scale. Its cost is half of ours, on the unit square."""
    pytest.importorskip("pykeops")
    barycenter = pytest.importorskip("geomloss").ImagesBarycenter
    blur, weights = math.sqrt(case.kernel.eps / 2) / images.shape[-1], images.new_full((1, 2), 0.5)
    return lambda: barycenter(images[None], weights, blur)[0, 0]
