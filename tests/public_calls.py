"""A small call of each public function and module, under its name in docs/training.md."""

import torch
from basics import METRIC, normalised
from samples import layer_arguments

import se2cuda
from se2cuda import geometry
from se2cuda.compat import lietorch, pot

TIGHT = {"tol": 1e-12}


def random(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return 0.2 + torch.rand(shape, generator=generator, dtype=torch.float64)


FIELD, PAIR, IMAGES, POSES = random(4, 3, 4), random(2, 4, 3, 4), random(2, 4, 5) ** 4, random(5, 3)
GEOMETRY = torch.tensor([2.0, *METRIC], dtype=torch.float64)
OTHER, TAPS, STACKED = normalised(PAIR[0]), random(3, 3, 3), PAIR[None]
GIBBS, TABLE = se2cuda.GibbsKernel(2.0, METRIC), se2cuda.GibbsKernel(2.0, METRIC, p=1)
LOSS = se2cuda.SinkhornLoss(orientations=4, **TIGHT)
VOLUME = se2cuda.VolumeKernel(2.0, spacing=(1.5, 1, 0.7))
VOLUME_LOSS = se2cuda.SinkhornLoss(VOLUME, inputs="volumes", **TIGHT)
INK_LOSS = se2cuda.SinkhornLoss(lift="ink", orientations=4, marginal_penalty=3.0, **TIGHT)
LAYER = lietorch.LinearConvolutionM2(2, (3, 3, 3)).double().requires_grad_(False)
FLOW = {"kernel": GIBBS, "energy": se2cuda.Entropy(), "tau": 0.1}


def learned(numbers):
    return se2cuda.GibbsKernel(numbers[0], numbers[1:])


def solved(a, kernel=GIBBS, **options):
    return se2cuda.sinkhorn(normalised(a), OTHER, kernel, **TIGHT, **options)


CORNER = torch.arange(FIELD[0].numel()).view_as(FIELD[0]) == 0


OTHERS = se2cuda.PoseSet(random(4, 3))


def sets(poses):
    return se2cuda.PoseSet(poses, poses[:, 0] / poses[:, 0].sum()), OTHERS


def seeded():
    return torch.Generator().manual_seed(0)


def sampled(measure):
    return se2cuda.sample_poses(measure, 9, generator=seeded())


def paths(running_cost=None):
    return se2cuda.PathKernel(6.0, METRIC, steps=2, running_cost=running_cost, forward_only=True)


def bridged(a):
    return se2cuda.bridge(normalised(a), OTHER, paths(), **TIGHT)


def averaged(images, **options):
    return se2cuda.image_barycenter(images, orientations=4, **TIGHT, **options)


def with_pot(function):
    return lambda x: function(x / x.sum((1, 2), keepdim=True), 0.1, stopThr=1e-12)


def layer(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        made = getattr(lietorch, name)(*layer_arguments((3, 3, 3))[name])
    return STACKED[:, :, 0] if name.startswith(
        "Lift"
    ) else STACKED, made.double().eval().requires_grad_(False)


def by_parameters(name, parameters, *others):
    function, field = getattr(lietorch, name), STACKED[:, :, 0] if "lift" in name else STACKED
    return parameters, lambda given: function(field, given, *others)


SPLINES = random(1, 2, 3), random(1, 2, 3) - 0.5
# Layers are taken by their input, and functions by their parameters if they have any.
LIETORCH = {
    **{name: layer(name) for name in layer_arguments(None)},
    **{
        name: by_parameters(name, *arguments)
        for name, arguments in {
            "conv_m2_bspline": (random(1, 2, 3, 3), *SPLINES, 3),
            "conv_m2_cartesian": (random(1, 2, 3, 3, 3),),
            "convection_m2": (POSES[:2],),
            "diffusion_m2": (POSES[:2], (3, 3, 3)),
            "fractional_dilation_m2": (POSES[:2], (3, 3, 3)),
            "fractional_dilation_m2_nondiag": (TAPS[:2] / 2, (3, 3, 3)),
            "fractional_erosion_m2": (POSES[:2], (3, 3, 3)),
            "fractional_erosion_m2_nondiag": (TAPS[:2] / 2, (3, 3, 3)),
            "lift_m2_bspline": (random(1, 2, 3, 2), *SPLINES, 4, 3),
            "lift_m2_cakewavelets": (random(1, 1, 4, 3, 3),),
            "lift_m2_cartesian": (random(1, 2, 3, 3), 4),
            "linear_convolution_m2": (random(2, 3, 3, 3),),
            "linear_m2": (POSES[:2],),
            "morphological_convolution_m2": (random(2, 3, 3, 3),),
        }.items()
    },
    "anisotropic_dilated_project_m2": (
        STACKED,
        lambda f: lietorch.anisotropic_dilated_project_m2(f, 4, 3, 0.7),
    ),
    "max_project_m2": (STACKED, lietorch.max_project_m2),
    "reflection_pad_m2": (STACKED, lambda f: lietorch.reflection_pad_m2(f, (1, 2))),
    "sum_project_m2": (STACKED, lietorch.sum_project_m2),
}
PLAN = solved(FIELD).plan_operator
VOLUME_PLAN = solved(FIELD, VOLUME).plan_operator
SET_PLAN = se2cuda.sinkhorn(*sets(POSES), GIBBS, **TIGHT).plan_operator
# Each name in the table, with its inputs and a function of each.
CASES = {
    "`apply`": [(FIELD, GIBBS.apply), (FIELD, VOLUME.apply)],
    "`log_apply`": [(FIELD, GIBBS.log_apply), (FIELD, VOLUME.log_apply)],
    "`group_convolution`": [
        (FIELD, lambda f: se2cuda.group_convolution(f, TAPS)),
        (TAPS, lambda taps: se2cuda.group_convolution(FIELD * taps[0, 0, 0], taps, adjoint=True)),
    ],
    "`group_erosion`": [(FIELD, lambda f: se2cuda.group_erosion(f, TAPS))],
    "`group_dilation`": [(TAPS, lambda taps: se2cuda.group_dilation(FIELD * taps[0, 0, 0], taps))],
    "all of `compat.lietorch`": list(LIETORCH.values()),
    "`lift_image`": [
        (IMAGES, lambda x: se2cuda.lift_image(x, 6)),
        (IMAGES, lambda x: se2cuda.lift_image(x, 2)),
    ],
    "`lift_ink`": [(IMAGES, lambda x: se2cuda.lift_ink(x, 6))],
    "`project`": [(FIELD, se2cuda.project)],
    "`lift_vectors`": [(IMAGES, lambda v: se2cuda.lift_vectors(v, 5, degree=3))],
    "`project_vectors`": [(FIELD, lambda f: se2cuda.project_vectors(f, degree=2))],
    "`lift_poses`": [(POSES, lambda p: se2cuda.lift_poses(p, (4, 3, 4), p[:, 0]))],
    "`act`": [(POSES, lambda g: geometry.act(g, POSES[:, :2]))],
    "`product`": [(POSES, lambda g: geometry.product(g, POSES))],
    **{
        f"`{name}`": [(POSES, getattr(geometry, name))]
        for name in ("inverse", "exp", "log", "half_angle_coordinates")
    },
    "`distance`": [(POSES, lambda g: geometry.distance(g, -POSES, METRIC, kind="logarithmic"))],
    "`left_translate`": [(FIELD, lambda f: geometry.left_translate(f, POSES[0]))],
    "`right_translate`": [(FIELD, lambda f: geometry.right_translate(f, POSES[0]))],
    "`sinkhorn` of sets": [(POSES, lambda p: se2cuda.sinkhorn(*sets(p), GIBBS, **TIGHT).value)],
    "`sinkhorn_divergence` of sets": [
        (POSES, lambda p: se2cuda.sinkhorn_divergence(*sets(p), GIBBS, **TIGHT)),
        (GEOMETRY, lambda g: se2cuda.sinkhorn_divergence(*sets(POSES), learned(g), **TIGHT)),
    ],
    "`plan_operator @ f` of sets": [(POSES[:4, 0], lambda f: SET_PLAN @ f)],
    "`invert_score`": [(FIELD, se2cuda.invert_score)],
    "`plan_operator @ f`": [(FIELD, lambda f: PLAN @ f), (FIELD, lambda f: VOLUME_PLAN @ f)],
    "`apply` by table": [(FIELD, lambda f: se2cuda.HeatKernel(2.0).apply(f))],
    "`log_apply` by table": [(FIELD, TABLE.log_apply)],
    "`sinkhorn`": [
        (FIELD, lambda a: solved(a).value),
        (
            FIELD,
            lambda a: se2cuda.sinkhorn(a, PAIR, TABLE, marginal_penalty=(3.0, None), **TIGHT).value,
        ),
    ],
    "`sinkhorn_divergence`": [
        (
            PAIR,
            lambda a: se2cuda.sinkhorn_divergence(FIELD, a, GIBBS, marginal_penalty=3.0, **TIGHT),
        )
    ],
    "`SinkhornLoss`": [
        (IMAGES, lambda x: LOSS(x, IMAGES.flip(0))),
        (IMAGES, lambda x: INK_LOSS(x, IMAGES.flip(0))),
        (PAIR, lambda x: VOLUME_LOSS(x, PAIR.flip(0))),
    ],
    "also with a learned kernel": [
        (GEOMETRY, lambda g: solved(FIELD, learned(g), marginal_penalty=3.0).value),
        (
            GEOMETRY,
            lambda g: se2cuda.sinkhorn_divergence(normalised(PAIR), OTHER, learned(g), **TIGHT),
        ),
    ],
    "`barycenter`": [
        (PAIR, lambda m: se2cuda.barycenter(normalised(m), VOLUME, **TIGHT).measure),
        (PAIR, lambda m: se2cuda.barycenter(normalised(m), GIBBS, m[:, 0, 0, 0], **TIGHT).measure),
        (POSES[0, :2], lambda w: se2cuda.barycenter(normalised(PAIR), GIBBS, w, **TIGHT).measure),
        (
            GEOMETRY,
            lambda g: se2cuda.barycenter(PAIR, learned(g), marginal_penalty=3.0, **TIGHT).measure,
        ),
    ],
    "`image_barycenter(differentiable=True)`": [
        (IMAGES, lambda x: averaged(x, differentiable=True))
    ],
    **{f"`{name}`": [(IMAGES, with_pot(getattr(pot, name)))] for name in pot.__all__},
    "`apply` with a learned kernel": [(GEOMETRY, lambda g: learned(g).apply(FIELD * g[0]))],
    "`log_apply` with a learned kernel": [(GEOMETRY, lambda g: learned(g).log_apply(FIELD * g[0]))],
    "`image_barycenter`": [
        (IMAGES, averaged),
        (GEOMETRY, lambda g: averaged(IMAGES, kernel=learned(g))),
    ],
    "`pairwise_divergences`": [(IMAGES, lambda x: se2cuda.pairwise_divergences(x, orientations=4))],
    "`transport_cost`": [
        (FIELD, lambda a: se2cuda.transport_cost(normalised(a), OTHER, rtol=0.3).value)
    ],
    "`complete_lines`": [(IMAGES, lambda x: se2cuda.complete_lines(x, orientations=4, steps=1))],
    "`gradient_flow`": [
        (FIELD, lambda mu: se2cuda.gradient_flow(mu, **FLOW, steps=1).measures),
        (
            FIELD,
            lambda v: (
                se2cuda.gradient_flow(OTHER, GIBBS, se2cuda.Potential(v), tau=0.1, steps=1).measures
            ),
        ),
    ],
    "`flow_steps`": [(FIELD, lambda mu: next(se2cuda.flow_steps(mu, **FLOW)).measure)],
    "`jko_step`": [(FIELD, lambda mu: se2cuda.jko_step(mu, **FLOW).measure)],
    "`geodesic`": [(POSES[0], lambda g: geometry.geodesic(g, POSES[1], points=5).poses)],
    "the exact `distance`": [(POSES[0], lambda g: geometry.distance(g, POSES[1], kind="exact"))],
    "`sample_poses`": [(FIELD, sampled)],
    "`sample_pairs`": [(FIELD, lambda a: solved(a).sample_pairs(5, generator=seeded()))],
    "`sample_paths`": [(FIELD, lambda a: bridged(a).sample_paths(5, generator=seeded()))],
    "`paths_from`": [(FIELD, lambda a: bridged(a).paths_from([[1, 1, 0]], generator=seeded()))],
    "`Belief.moved`": [
        (FIELD, lambda f: se2cuda.Belief(f).moved(POSES).masses),
        (FIELD, lambda f: se2cuda.Belief(f * ~CORNER, walls=CORNER).moved(POSES).masses),
    ],
    "`Belief.weighted`": [(FIELD, lambda f: se2cuda.Belief(f).weighted(f + 1).masses)],
    "`motion_update`": [(FIELD, lambda f: se2cuda.motion_update(f, POSES))],
    "`bridge`": [(FIELD, lambda a: bridged(a).value)],
    "`apply` along paths": [(FIELD, paths().apply)],
    "`log_apply` along paths": [
        (FIELD, paths().log_apply),
        (FIELD, lambda v: paths(v).log_apply(v)),
    ],
    **{
        f"`{name}`": [(FIELD, lambda a, name=name: getattr(solved(a), name))]
        for name in ("value_linear", "displacement", "turn")
    },
}
