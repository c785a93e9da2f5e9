"""Each tuned constant of the engine, with where it comes from.

"Measured" means on digits, drawings, retinal vessels and scattered poses of up to 512 pixels, on
two CPU cores. None of these can make a residual untrue; they only set how soon it is reached.
"""

# Truncation. A stencil keeps the taps above exp(-depth), where depth is one of these - log(tol).
# At the first, a plan that moves mass by a kernel width or two loses a small part of tol. Each next
# one costs about 1.7 times as much, and past the last the whole kernel is no dearer.
STENCIL_DEPTHS = (14.3, 24.3, 36.3, 52.3)
LEVEL_DEPTHS = (14.0, 21.0, 31.0, 43.0, 59.0)  # on a coarser grid, whose answers need two digits
LOOSEST_STENCIL_TOL = 1e-2  # a shallower stencil would save little, and soon be outgrown
CELLS_ON_ONE_STENCIL = 1 << 15  # in a smaller problem, a second call costs more than it saves
UNSEEN_AT_START = 1e-3  # the share of the mass that a stencil may miss without spoiling a start,
UNSEEN_SHARE_OF_ERROR = 1 / 50  # on the way,
UNSEEN_SHARE_OF_TOL = 1 / 4  # and at the end
FIRST_AUDIT = 6  # the iteration; audits then come half as often each time
STUCK_RATE = 0.7  # a later cycle that leaves this share of the error may be blind to a long move

# Past the stencils, the whole kernel is pruned. Its cut is the log of these shares of tol or of the
# error, up to the third; all that is cut then adds up to about 1/45 of that share. Measured.
PRUNED_SHARE_OF_TOL, PRUNED_SHARE_OF_ERROR, LARGEST_PRUNED_SHARE = 1.0, 0.03, 3e-2
LOOSEST_CUT = -5.0  # in a faint tile, whose sums move most while its pairs are kept
LEVEL_CUT = -4  # of a solved level

# Pair lists. A step that reuses them is about three times as fast as one that searches. Measured.
PAIRS_LIFETIME = 12  # the steps of a side that do so, unless the scalings jump first
# For each orientation, so that 98% of lists fit. The second is on a level, where turns are cheap.
LIST_WORDS, LEAST_LISTED_TURNS = (4, 8), 8
MOST_LISTED_MEMBERS, MOST_LIST_BYTES = 16, 1 << 29  # beyond these, memory counts for more

# Relaxation. The omega of a cycle leaves `DAMPING` of the fastest modes, and is the best for those
# that need about a cycle to fade. A cycle is slow if it leaves over `SLOW_RATE` of its error; one
# of twice the length then does as well. Each pair is without and with coarse corrections, which
# reward a shorter cycle. All measured.
CYCLE_LENGTHS = (3, 6, 12, 24, 48, 96, 192, 384)
DAMPING = (0.05, 0.2)
SLOW_RATE = (0.2, 0.45)
SLOW_PLAIN_RATE = 0.1  # what the first omega would leave
FAST_RATE = 0.03  # a cycle that leaves less is held back by its own omega
# Relaxed errors overstate the true one. So if one falls to this share of the last true one, in a
# cycle of this length or more, a plateau has ended, and the cycle is cut short.
BREAKTHROUGH, LONG_CYCLE = 0.4, 24
SWING = 1.3  # an error this many times the lowest is neither noise nor a plateau
RECOVERY = 2  # after a swing, the error must fall by this factor before each longer cycle
# The debiasing scaling lags behind the plans, which makes an omega near 1.9 unstable.
LONGEST_DEBIASED_CYCLE = 12
# Its extra steps in an iteration grow by one in each cycle with less than this error. Measured.
DEBIASING_HURRIES_BELOW, MOST_DEBIASING_STEPS = 0.3, 4

# Whether coarser grids pay. Work is counted in cells under a stencil. All measured.
WHOLE_KERNEL_WORK = 6  # of a cell
ITERATION_WORK = 16_000  # the host's share of an iteration
LEVEL_WORK = 1_000_000  # and of each level, over a whole solve
ITERATIONS_PER_WIDTH = 2  # without them, for each kernel width that information must cross
MULTIGRID_ITERATIONS = 20  # with them, at any size, the work on the levels included
PENALTY_REACH = 2.5  # information fades within this many widths, over sqrt(eps / rho)
NARROWEST_GRID = 10  # in kernel widths; a few plain iterations cross a narrower one
CYCLES_TO_GO = 3  # a solve that this many cycles would finish is left to finish
ITERATIONS_TO_GO = 10  # the same by the first rate, which is less sure
OVERDUE = 4  # a solve that has spent this many times the levels' work takes them after all

# The levels.
COARSEST_SIDE = 16  # smaller grids save no iterations, and cost as many calls
# A level's eps makes a step of one cell cost this many eps, unless that is sharper than the level
# below. Its kernel is then about a cell wide: cheap, and yet smooth.
COARSE_STEP_COST = 0.7
LARGEST_SOFTNESS = 0.25  # eps / rho at which a penalty damps the smooth errors by itself
COARSE_TOL, COARSE_MAX_ITER = 1e-2, 40  # interpolation leaves far more error than this:
START_ERROR, LARGEST_START_ERROR = 0.02, 0.5  # this much for each unit of the eps ratio, up to this
FAILED_LEVEL_ERROR = 0.2  # a level that is left with more has nothing to tell

# A correction. The V-cycle takes these iterations and omega on a level, and on the coarsest.
SWEEPS, SWEEP_OMEGA = 2, 1.6
COARSEST_SWEEPS, COARSEST_OMEGA = (
    (8, 16),
    1.6,
)  # the second under other levels, where they are cheap
SMOOTH_SHARE = 0.1  # of the error, that must survive restriction for a correction to be tried
LARGEST_DEFECT = 0.5  # as a share of each coarse cell's mass, which must stay positive
SMALLEST_DEFECT = 1e-3  # a smaller one is scaled up, to stand clear of the levels' rounding
# The answer of a level is scaled by its eps ratio, up to this. Mass that is split between two cells
# spreads by a fifth of a cell squared, however sharp the kernel.
LARGEST_GAIN = 20
LARGEST_CORRECTION = 30  # of a log-scaling. A cap of 3 triples the work at 512 pixels.
CROWD = 128  # members, from which memory counts for more than two conversions
STEP_LENGTHS = (1, 1 / 4, 1 / 16)  # of a correction, tried in turn
OBJECTIVE_NOISE = 0.01  # in roundings of the dual objective, whose many terms err independently

# A path. Its frames are solved one by one, each from the last, if that gains more than a batch.
# All measured.
LEAST_CONTINUED_CELLS = 1 << 17  # of a frame's plans
MOST_CONTINUED_MEMBERS = 4  # each keeps one more field
FARTHEST_NEIGHBOUR = 0.3  # the share of the weight that may move from one frame to the next
HELPFUL_GAP = 1 / 4  # of the duality gap, at most, is left by a start that helps; 1/40 is usual

# Of the shift that would balance the masses of an unbalanced barycenter's plans, in its first steps
# and later. It is only an estimate there, and more of it makes over-relaxed steps swing. Measured.
FIRST_SHIFTS, FIRST_SHIFT_SHARE, SHIFT_SHARE = 12, 0.3, 0.05

# The preconditioner of a gradient. Measured.
PRECONDITIONER_SIDE = 4  # of its coarsest level, which no iterations solve
PRECONDITIONER_DEPTH = 8.0  # of its stencils, which need only be symmetric
FAINTEST_MASS = 1e-25  # keeps its weights finite in float32

# Eps-scaling.
STIFF = 50  # the cost of one step, over eps, from which softer kernels do more than coarser grids
SOFT = 2  # and up to which coarser grids can deal with dear turns by themselves
STIFFEST = 1e16  # beyond it, float64 cannot tell the stages apart
STAGE_GROWTH, MOST_STAGES = 3, 24  # of the stiffness from one kernel to the next
STAGE_TOL = 2e-3  # two stages predict the third only if they are this exact
LEAST_STAGE_ITER = 8  # a smaller share of max_iter is better spent on the kernel itself

# Stopping. Errors are read at the end of each cycle, and within it at these intervals.
LOOK_EVERY, LOOK_EVERY_NEAR_END, NEAR_END = 6, 3, 10  # near the end is within 10 tol
LOOK_EVERY_ON_A_GPU = 12  # only the long cycles of a solve without coarse corrections have more
PROVE_AT = 1.15  # times tol: the next plain iteration will probably be under it
# A plain step would have 2 - omega of a relaxed one's error if that were all slow; it is not.
LEAST_PLAIN_SHARE = 0.4
PROGRESS = 0.95  # an error counts as lower if it is this share of the lowest
ROUNDING_SHARE_OF_TOL = 0.3  # from which float32 will not do
NOISE_FLOOR = 100  # in roundings of the scalings; the kernel's sums add some of their own
PATIENCE = 30  # iterations without progress at that floor, beside a cycle and a quarter of the rest
