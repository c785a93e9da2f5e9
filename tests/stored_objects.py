"""What each format version could store. As a program, it writes the fixture of a version.

Run it with that version's se2cuda: python stored_objects.py 3 data/format3.pt
"""

import sys

import torch

import se2cuda

METRIC, OPTIONS = (1.0, 1.5, 1.0), {"backend": "reference"}
A = torch.arange(1.0, 25).double().view(2, 3, 4) / 300
B = A.flip(0, 2)


def version_1():
    gibbs = se2cuda.GibbsKernel(2.0, METRIC, spacing=0.5, **OPTIONS)
    table = se2cuda.GibbsKernel(2.0, METRIC, distance="combined", p=1.5, kappa=3.0, **OPTIONS)
    heat, energy = se2cuda.HeatKernel(3.0, METRIC, **OPTIONS), se2cuda.PorousMedium(2)
    return {
        # It comes before its kernel, which is then met half-way through its table.
        "transport by table": se2cuda.sinkhorn(A, B, table, tol=1e-10),
        "transport": se2cuda.sinkhorn(A, B, gibbs, tol=1e-10),
        "barycenter": se2cuda.barycenter(torch.stack([A, B]), heat, tol=1e-10),
        "step": se2cuda.jko_step(A, gibbs, energy, tau=0.1, tol=1e-10),
        **{"gibbs": gibbs, "table": table, "heat": heat},
        "energy": energy + se2cuda.Entropy(0.5) + se2cuda.Potential(A) + se2cuda.DensityCap(0.3),
    }


def version_2():
    from se2cuda.compat import lietorch

    eps = torch.nn.Parameter(torch.tensor(2.0).double())
    learned, layer = se2cuda.GibbsKernel(eps, METRIC, **OPTIONS), lietorch.LinearM2(2, 3)
    torch.nn.init.constant_(layer.weight, 0.25)
    return version_1() | {
        "learned transport": se2cuda.sinkhorn(A, B, learned, tol=1e-10),
        "learned loss": se2cuda.SinkhornLoss(learned, inputs="measures", tol=1e-10),
        "layer": layer.double(),
    }


def version_3():
    walls = torch.zeros(3, 4)
    walls[1, 1] = 1
    a, b = (x * (1 - walls) / (x * (1 - walls)).sum() for x in (A, B))
    paths = se2cuda.PathKernel(
        7.0, METRIC, steps=2, reach=2, walls=walls, running_cost=A, **OPTIONS
    )
    cost = A.clone().requires_grad_()
    return version_2() | {
        "paths": paths,
        "learned paths": se2cuda.PathKernel(7.0, steps=2, running_cost=cost, forward_only=True),
        "transport between walls": se2cuda.sinkhorn(a, b, paths, tol=1e-10),
        "bridge": se2cuda.bridge(torch.stack([a, b]), b, paths, density_cap=0.11, tol=1e-8),
        "bounds": se2cuda.transport_cost(A, B, rtol=0.05),
        "ink loss": se2cuda.SinkhornLoss(lift="ink", orientations=4, tol=1e-10),
        "cap by position": se2cuda.DensityCap(0.1, per="position"),
    }


def version_4():
    walls, a = torch.ones(12, 12), torch.zeros(2, 12, 12).double()
    walls[4:7, 2:6], a[:, 4:7, 2:6] = 0, A
    paths = se2cuda.PathKernel(7.0, steps=2, reach=3, walls=walls, drift=1.0, **OPTIONS)
    learned = se2cuda.PathKernel(7.0, steps=2, running_cost=A.clone().requires_grad_())
    volume = se2cuda.VolumeKernel(2.0, spacing=(2, 1, 0.5), **OPTIONS)
    sets = se2cuda.PoseSet(9 * A.view(8, 3)), se2cuda.PoseSet(9 * B.view(8, 3)[:4], A[0, 0] * 30)
    return version_3() | {
        "volume": volume,
        "transport in a volume": se2cuda.sinkhorn(A, B, volume, tol=1e-10),
        "loss on volumes": se2cuda.SinkhornLoss(inputs="volumes", tol=1e-10),
        "set": sets[1],
        "transport of sets": se2cuda.sinkhorn(*sets, se2cuda.GibbsKernel(2.0), tol=1e-10),
        "bridge in a margin": se2cuda.bridge(a, 2 * a, paths, marginal_penalty=9.0, tol=1e-8),
        "transport by learned paths": se2cuda.sinkhorn(A, B, learned, tol=1e-10),
        "belief": se2cuda.Belief(a, origin=(1, 2, 3), walls=walls).moved(B[0, :, :3] * 9),
    }


def objects(version, **lift):
    made = (version_1, version_2, version_3, version_4)[version - 1]()
    return made | {"score loss": se2cuda.SinkhornLoss(orientations=4, tol=1e-10, **lift)}


if __name__ == "__main__":
    version = int(sys.argv[1])
    # The score was the only lift at first, and the default up to version 3.
    torch.save(objects(version, **{"lift": "score"} if version > 3 else {}), sys.argv[2])
