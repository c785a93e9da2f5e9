"""Decides what one problem does next. It is pure, and touches no tensor.

A solve takes the fastest method that might work, and one guard watches them all: a method that
does not halve the error within its patience hands over to the next, and none is taken up again.
The last takes no short cut, and converges for every problem.
"""

import enum
import math
from typing import NamedTuple

from se2cuda.solvers.engine import parameters


class Method(enum.IntEnum):
    SYMMETRIC = enum.auto()  # only as the start of a transport from a measure to itself
    RELAXED = enum.auto()  # cycles of over-relaxed iterations, on a truncated kernel
    MULTIGRID = enum.auto()  # the same, each with a correction from coarser grids
    QUASI_NEWTON = enum.auto()  # on the whole kernel, still with those corrections
    SAFE = enum.auto()  # quasi-Newton steps alone, in float64, and restarted by eps-scaling


class Status(enum.Enum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    MAX_ITER = enum.auto()
    ROUNDING = enum.auto()  # the error sits at what the widest type at hand can resolve
    UNREACHED = enum.auto()  # the whole kernel gives no mass to a cell that needs some


class Options(NamedTuple):
    """What a problem allows."""

    widths: float  # of the kernel, that coarser grids would help information to cross
    level_cost: float  # of a solve with them, in iterations without
    has_history: bool  # without one, relaxed cycles stand in for quasi-Newton steps
    is_debiased: bool
    can_widen: bool  # to float64
    swings: bool = False  # so that its cycles are damped, and not over-relaxed

    @property
    def has_levels(self) -> bool:
        return self.widths >= parameters.NARROWEST_GRID


class Cycle(NamedTuple):
    """The work up to the next convergence check."""

    omegas: tuple[float, ...]  # of each iteration; a batch stops where its shortest does
    may_miss: float  # first audit the stencils, if this share of the mass is finite
    visits: int  # to each level, in the coarse correction that follows; 0 for none
    certifies: bool  # take the whole kernel, which makes the error the residual
    is_last: bool
    measures_rounding: bool
    debiasing_steps: int  # extra ones in each iteration


class Report(NamedTuple):
    """What came of a cycle."""

    iterations: int
    spent: float  # pairs of convolutions, which include those of an audit
    error: float
    is_exact: bool  # whether the error is the residual: that of a plain step of the whole kernel
    deepened: bool  # whether a plan has left its truncation
    rounding: float  # the error that rounding alone leaves, or 0 if that was not measured


class Control(NamedTuple):
    """All that is remembered of one problem."""

    tol: float  # 0 asks for exactly max_iter iterations
    max_iter: int
    is_final: bool  # a solve that only prepares another ends on an estimate, with no residual check
    method: Method = Method.RELAXED
    widens: bool = False  # whether it has asked for float64
    status: Status = Status.RUNNING
    status_at_limit: Status = Status.MAX_ITER
    spent: float = 0.0
    error: float = math.inf
    rounding: float = 0.0
    # The present cycle, and the error that ended the one before.
    length: int = 1
    position: int = 0
    last_error: float = math.inf
    # The guard's mark: the error when it last fell by enough, and the iterations spent by then.
    mark: float = math.inf
    marked_at: float = 0.0
    # The estimate that has called for a residual check, and the share of tol that it must be under.
    estimate: float = math.inf
    trust: float = parameters.CERTIFY_BELOW
    audit_at: float = 2 * parameters.SHORTEST_CYCLE  # and then half as often each time
    has_defect: bool = False  # that of a plain step, which a coarser grid can correct

    @property
    def n_iter(self) -> int:
        return int(self.spent)

    @property
    def is_near(self) -> bool:
        return self.estimate <= self.trust * self.tol > 0

    @property
    def is_at_floor(self) -> bool:
        """Return whether the error is at its best, and about what rounding leaves."""
        floor = parameters.NOISE_FLOOR * self.rounding
        return self.error <= min(floor, parameters.PROGRESS * self.mark)

    @property
    def has_failed_check(self) -> bool:
        return self.audit_at == 0

    def needs_new_pairs(self, options: Options) -> bool:
        """Return whether the plan may have left its pair lists.

        It moves far while the error is large. Or a residual check has found more than was foreseen.
        """
        is_surprised = self.has_failed_check and self.trust * parameters.CERTIFY_BELOW < 1
        moves_far = self.error * options.widths > parameters.MOVING_WIDTHS
        return is_surprised or moves_far or self.error > parameters.MOVING_ERROR

    @property
    def mode(self) -> tuple[int, ...]:
        """Return what the problems of one batch must have in common; nothing once it has ended."""
        return (self.method, self.widens) if self.status is Status.RUNNING else ()

    def is_met_by(self, report: Report) -> bool:
        """Return whether this report ends the solve.

        Room is left for the rounding of one more half step.
        """
        if self.is_final:
            return self.tol > 0 and report.is_exact and report.error + report.rounding <= self.tol
        return report.error <= parameters.CERTIFY_BELOW * self.tol

    def anew(self) -> "Control":
        """Return it for when later errors are not comparable with earlier ones."""
        unknown = dict.fromkeys(("last_error", "mark", "estimate"), math.inf)
        return self._replace(marked_at=self.spent, trust=parameters.CERTIFY_BELOW, **unknown)  # type: ignore[arg-type]

    def entering(self, method: Method) -> "Control":
        length = parameters.SHORTEST_CYCLE if method is Method.MULTIGRID else 1
        return self.anew()._replace(method=method, length=length, position=0, has_defect=False)

    def charged(self, pairs: float) -> "Control":
        """Return it with the work of a start counted. The residual check keeps its iteration."""
        spent = min(self.spent + pairs, self.max_iter - 1)
        return self._replace(spent=spent, marked_at=spent, audit_at=max(2 * spent, 1))


def next_cycle(control: Control, options: Options) -> Cycle:
    """Return what the problem should do next. Each cycle ends with a plain iteration."""
    left, length = control.max_iter - control.n_iter, control.length
    certifies = control.is_final and (control.is_near or left == 1)
    omegas: tuple[float, ...] = (1.0,)
    if options.swings and not certifies and not options.has_history:
        damped = [parameters.SWINGING_OMEGA] * min(parameters.SHORTEST_CYCLE - 1, left - 2)
        omegas = *damped, 1.0
    elif length > 1 and not certifies:
        omega = 1 + parameters.DAMPING[_has_levels(control, options)] ** (1 / (length - 1))
        rest = (*[omega] * (length - 1), 1.0)[control.position :]
        # A final solve checks in the middle of a long cycle too, since it may be done by then.
        most = 2 * parameters.SHORTEST_CYCLE if control.is_final else length
        omegas = rest[: min(most, max(left - 1, 1))]
    is_due = control.spent >= control.audit_at and control.position == 0
    may_miss = math.inf
    if is_due and not certifies and left > 2 * parameters.STENCILS:
        of_error = parameters.SHARE_OF_ERROR * min(control.error, 1)
        may_miss = max(parameters.SHARE_OF_TOL * control.tol, of_error, control.rounding)
    # A second visit keeps the levels' errors from adding up. But a slow cycle often means that the
    # levels overshoot, and then they had better not be solved so well.
    visits = 1 if length > parameters.SHORTEST_CYCLE else 2
    visits *= control.has_defect and not certifies
    is_sound = control.method >= Method.QUASI_NEWTON
    is_settled = control.error < parameters.START_ERROR and not is_sound
    steps = parameters.DEBIASING_STEPS * is_settled
    measures_rounding = is_due or certifies or is_sound
    return Cycle(omegas, may_miss, visits, certifies, left == 1, measures_rounding, steps)


def steer(control: Control, cycle: Cycle, report: Report, options: Options) -> Control:
    """Return the control after this cycle."""
    error, omega = report.error, cycle.omegas[report.iterations - 1]
    rounding, trust = report.rounding or control.rounding, control.trust
    audit_at = 2 * control.spent + 1 if cycle.measures_rounding else control.audit_at
    # A plain step would have 2 - omega of a relaxed one's error, if that were all slow.
    estimate = error * max(2 - omega, parameters.LEAST_PLAIN_SHARE)
    if cycle.certifies:  # if it has failed, the estimate was out, or the stencil is too short
        trust = min(trust, control.estimate / max(error + rounding, control.tol, math.ulp(0)))
        estimate, audit_at = math.inf, 0
    control = control._replace(
        # Whatever an audit or a correction has taken, the residual check keeps its iteration.
        spent=min(control.spent + report.spent, control.max_iter - (not cycle.is_last)),
        error=error,
        rounding=rounding,
        trust=trust,
        estimate=estimate,
        audit_at=audit_at,
        position=0 if omega == 1 else control.position + report.iterations,
        has_defect=omega == 1 and not cycle.certifies,
    )
    if report.deepened:
        control = control.anew()._replace(estimate=estimate)
    # The truncated kernel is far from the whole one, and its audit has found no cause.
    is_misled = control.trust < 1 / parameters.PROGRESS and control.method < Method.QUASI_NEWTON

    if control.is_met_by(report) or (control.is_near and not control.is_final):
        return control._replace(status=Status.CONVERGED)
    if cycle.is_last:
        return control._replace(status=control.status_at_limit)
    if options.has_history:  # each step is exact
        return _guarded(control._replace(estimate=math.inf), options)
    if is_misled and not cycle.certifies:
        return control.entering(Method.QUASI_NEWTON)
    if omega == 1 and not cycle.certifies:
        control = _relaxed(control, options)
    return _guarded(control, options) if omega == 1 else control


def is_suspect(control: Control) -> bool:
    """Return whether a stall calls for a check that there is any plan. That is once in a while."""
    stalled, is_sound = (
        int(control.spent - control.marked_at),
        control.method >= Method.QUASI_NEWTON,
    )
    return is_sound and stalled >= parameters.PATIENCE and stalled.bit_count() == 1


def _has_levels(control: Control, options: Options) -> bool:
    return options.has_levels and Method.MULTIGRID <= control.method < Method.SAFE


def _relaxed(control: Control, options: Options) -> Control:
    """Return the control with a cycle, or the multigrid, that suits the rate of the last one."""
    length = parameters.SHORTEST_CYCLE if options.swings else control.length
    method = control.method
    rate = min(control.error / control.last_error, 1) if control.last_error else 1.0
    control = control._replace(last_error=control.error)
    if not 0 < rate <= 1:
        return control
    if method is Method.RELAXED and options.has_levels:
        foreseen = control.error * rate ** (options.level_cost / length)
        if foreseen > control.tol and not control.is_near:
            return control.entering(Method.MULTIGRID)
    if options.swings:
        return control
    slow_rate = parameters.SLOW_RATE[_has_levels(control, options)]
    if length == 1 and rate**2 < slow_rate:  # plain steps are doing as well as a cycle would
        return control._replace(estimate=max(rate, parameters.LEAST_PLAIN_SHARE) * control.error)
    if length == 1 or rate > slow_rate:
        # The last resort stops at an omega of 1.55. Up to 1.66, each step raises the dual.
        is_short = method is Method.SAFE or _has_levels(control, options)
        longest = parameters.LONGEST_CYCLE // (1 + is_short)
        length = min(max(2 * length, parameters.SHORTEST_CYCLE), longest)
    return control._replace(length=length)


def _guarded(control: Control, options: Options) -> Control:
    """Return the control, with float64 or the next method if this one is not making progress."""
    if control.error < control.mark / parameters.PROGRESS:
        control = control._replace(mark=control.error, marked_at=control.spent)
    is_sound = control.method >= Method.QUASI_NEWTON
    patience: float = parameters.PATIENCE
    # A restart would cost as much again, and must cross the grid without levels. And debiasing
    # slows down as it goes, whatever the method.
    if is_sound or options.is_debiased:
        patience = max(parameters.QUASI_NEWTON_PATIENCE, control.marked_at, options.widths / 2)
    is_stuck = control.spent - control.marked_at >= patience
    if options.can_widen and _needs_float64(control, is_stuck):
        return control._replace(widens=True, rounding=0.0, marked_at=control.spent)
    # A run of fixed length must not start anew once it has been at its best, whatever a trial does.
    is_done = not control.tol and control.mark <= parameters.NOISE_FLOOR * control.rounding
    if not is_stuck or control.is_near or is_done:
        return control
    if is_sound and (control.is_at_floor or control.mark == math.inf) and control.tol:
        why = Status.ROUNDING if control.is_at_floor else Status.UNREACHED
        return control._replace(max_iter=control.n_iter + 1, status_at_limit=why)
    if control.method is Method.QUASI_NEWTON:  # the memory of a large batch keeps it in its type
        widens = control.widens or (options.can_widen and options.has_history)
        return control.entering(Method.SAFE)._replace(widens=widens)
    takes_levels = control.method is Method.RELAXED and options.has_levels
    sound = Method.SAFE if options.is_debiased else Method.QUASI_NEWTON
    following = Method.MULTIGRID if takes_levels else sound
    return control if is_sound else control.entering(following)


def _needs_float64(control: Control, is_stuck: bool) -> bool:
    """Return whether it is time to widen. Most of a solve can be done in float32 in any case."""
    if control.rounding <= parameters.SHARE_OF_TOL * control.tol:
        return is_stuck and control.is_at_floor
    is_close = control.error * parameters.SHARE_OF_TOL < control.rounding
    return is_stuck or is_close or control.is_near or control.method >= Method.QUASI_NEWTON
