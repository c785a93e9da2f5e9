"""Each tuned constant of the engine, with its reason.

They were measured on digits, drawings, retinal vessels, DOTmark and random problems, on two CPU
cores. None of them can make a residual untrue or prevent convergence; they only cost time.
"""

# The guard. A method must divide the error by PROGRESS within its patience, in iterations, or the
# next one takes over. The quasi-Newton steps get longer, since they may have a plateau to cross.
PROGRESS = 2
PATIENCE, QUASI_NEWTON_PATIENCE = 9, 30

# The share of tol, or of a larger error, that a truncated kernel may miss or rounding may take.
SHARE_OF_TOL, SHARE_OF_ERROR = 0.3, 0.03

# Truncation. A stencil keeps the taps above exp(-depth), at these steps of depth beyond -log(tol).
# At the first, a plan that moves mass by a kernel width or two loses a small part of tol. Past the
# last, the whole kernel is no dearer.
DEPTH_STEP, STENCILS = 13.0, 4
CALL_WORK = 1 << 15  # the cells that a stencil covers in the time of one call from Python
LOOSEST_CUT = -5.0  # of pruning in a faint tile, whose sums move most while its pairs are kept
LIST_WORDS = 4  # for each orientation; images fill about a third of them
# Pair lists are found anew after this many steps, since a search costs as much as five, and after
# each cycle that leaves more error than a start from a coarser grid does. A plan may move by the
# error times the side, so that product has a limit too, in kernel widths.
LIST_LIFETIME, MOVING_ERROR, MOVING_WIDTHS = 24, 0.1, 16
MOST_LIST_BYTES = 1 << 29  # enough for two lifted images of 1,024 pixels
MANY_MEMBERS = 128  # from which memory counts for more than pair lists or a history

# Over-relaxation. A cycle's omega leaves DAMPING of the fastest modes, and is the best for those
# that need about a cycle to fade. A cycle that leaves over SLOW_RATE of its error is followed by
# one twice as long. Each pair is without and with coarse corrections, which reward a short cycle.
SHORTEST_CYCLE, LONGEST_CYCLE = 3, 12
DAMPING, SLOW_RATE = (0.05, 0.2), (0.2, 0.45)
# Where plain steps swing, the best omega is under 1. This one leaves 0.17 of the swing.
SWINGING_OMEGA = 2 / (1 + 2**0.5)

# Coarser grids.
COARSEST_SIDE = 16  # smaller grids save no iterations, and cost as many calls
FEWEST_ORIENTATIONS = 24  # that a level is halved to; at 18, its corrections cost a cycle
# A level's eps makes a step of one cell cost this many eps, unless that is sharper than the level
# below. Its kernel is then about a cell wide: cheap, and yet smooth.
COARSE_STEP_COST = 0.7
NARROWEST_GRID = 10  # in kernel widths, and so about the iterations that a solve with levels takes
# The levels' calls take as long as an iteration on this many cells. A flow step's first rate holds,
# where others slow down, so it waits for a rate that foresees this many times more iterations.
LEVEL_WORK, FLOW_FACTOR = 1 << 17, 3
PENALTY_REACH = 2.5  # information fades within this many widths, over sqrt(eps / rho)
COARSE_TOL, COARSE_MAX_ITER = 1e-2, 60  # for a start; interpolation leaves more error than this
START_ERROR = 0.05  # about that much, so a problem that has less keeps its own scalings

# A coarse correction. A V-cycle relaxes once on each level, and any cycle this often on the last.
SWEEP_OMEGA, COARSEST_ITERATIONS = 1.6, 8
# Of each answer that a level takes from the next. A level overshoots along thin strokes, and whole
# answers can then swing. The two of a W-cycle still mend 98% of an error that the level sees well.
VISIT_SHARE = 0.85
LARGEST_DEFECT = 0.5  # as a share of each coarse cell's mass, which must stay positive
SMALLEST_DEFECT = 1e-2  # a smaller one is scaled up, to stand clear of the levels' rounding
# The answer of a level is scaled by its eps ratio, up to this. Mass that is split between two cells
# spreads by a fifth of a cell squared, however sharp the kernel.
LARGEST_GAIN = 20

# Quasi-Newton steps.
# The steps that are remembered, of three fields each. More save up to half of the iterations of a
# hard problem, so a small one keeps as many as have this many cells in all.
SHORTEST_HISTORY, LONGEST_HISTORY, HISTORY_CELLS = 6, 16, 1 << 21
SLOPE_LEFT = 0.8  # a step is taken if the slope along it is within this share of the first
# Of a line search. Between far marks it stretches a millionfold, and then must bisect as often.
STRETCH, MOST_TRIALS = 4, 40
# Of a coarse correction. They lengthen a short one by themselves, but a long one misleads them.
CORRECTION_SHARE = 0.2

# Eps-scaling starts where no cost is over this many eps. So stiff a step makes levels useless, too.
STIFF = 50
STAGE_RATIO = 4  # of eps; each stage then halves the width of the kernel

# A measure against itself. A whole step would leave between 0 and -1 of each mode of the error, and
# these two shares of it, from the Chebyshev nodes, leave at most 1 / 17.
SYMMETRIC_OMEGAS = 0.54, 0.87
SYMMETRIC_SHARE = 0.05  # of the error before the second, that a plain iteration then has at most

DEBIASING_STEPS = 3  # extra ones in an iteration; more make the error swing

# A gradient's linear solve prunes its averages. It starts anew with exact ones if a field's peak is
# over this many times its root mean square, or after this many iterations. Images take 8 to 20.
LARGEST_OUTLIER, PRUNED_ITERATIONS = 12, 40

# Stopping.
CERTIFY_BELOW = 1.15  # times tol: the next plain iteration will probably be under it
LEAST_PLAIN_SHARE = 0.4  # of a relaxed step's error, that a plain one would have at least
NOISE_FLOOR = 100  # in roundings of the scalings; the kernel's sums add some of their own
