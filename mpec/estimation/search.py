"""One search for an estimate: the order of the methods, and the record of their steps.

A search solves the equilibrium at its start, improves a poor start, descends by Levenberg-Marquardt
steps among equilibria that the law of motion reaches, and has Ipopt certify the optimum.
`IpoptSearch` has Ipopt find the optimum too.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.dynamics import unreached, weakly_coupled_rest
from mpec.equilibrium.residuals import checked_at, equations_hold
from mpec.equilibrium.roots import nearby_root
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import too_large
from mpec.equilibrium.units import degenerate_rows
from mpec.errors import counted, listing
from mpec.estimation import gauss_newton, initialisation
from mpec.estimation.checkpoints import Checkpoint, Outcome
from mpec.estimation.gauss_newton import levenberg_marquardt, merit, polish
from mpec.estimation.identification import explain_unidentified
from mpec.estimation.ipopt import confirmation, run_ipopt
from mpec.estimation.iterate import ACTIVE_MARGIN, RATE_ERROR, Iterate, Problem
from mpec.estimation.likelihoods import Gaussian
from mpec.estimation.simultaneous import Simultaneous
from mpec.estimation.subproblem import rate_curvature
from mpec.solvers.ipopt import Optimality
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import Root

log = logging.getLogger(__name__)

MOST_IPOPT_RUNS = 6  # Parameters that are still moving after so many are diverging.
MOST_PIECES = 30  # The descent crosses most kinks by itself, and stops at few.
# Following the motion costs as much as several steps. So a descent checks it only after so many
# steps near instability that gain less than a share of the objective, and then more often.
FIRST_REACH_STEPS, REACH_STEPS, LITTLE_GAIN = 10, 4, 0.1
# The rate's tangent plane is renewed until it is right to these shares in turn.
RATE_TOLERANCES = 0.002, 0.005, 0.01, 0.01, RATE_ERROR, RATE_ERROR
RATE_CONVEXITIES = 1, 10, 100  # The plane is curved ever more until its optimum is near.
CONVERGED_STEP = 1e-7  # A Newton step this short leaves Ipopt nothing to do.
NEGLIGIBLE_MOVE = 1e-6  # A move this short is far within the error of following the motion.
# Standard deviations are estimated in turns with the parameters, until they change by this share.
STD_TOLERANCE, MOST_STD_TURNS = 1e-7, 100
LEAST_STD = 1e-9  # Errors this far below the size of the data are rounding.


class Stopped(Exception):
    """The search ended without an estimate."""

    def __init__(self, message: str, status: Status = Status.FAILED) -> None:
        super().__init__(message)
        self.status = status


class Search:
    """A search for the optimum of a problem, from a point.

    Attributes:
        point: The latest iterate, which so survives a failure or an interruption.
        stopped: Why it ended without an estimate, if it did.
        optimality: The verdict of Ipopt's last run, if there was one.
        iterations: Of Ipopt, in all its runs. `start_iterations` of them went to find a start.
        history: The step, the `round` of weights and the objective of each iterate.
    """

    method = "mpec"

    def __init__(self, problem: Problem, point: Floats) -> None:
        self.problem, self.system = problem, problem.system
        self.point = self._origin = point
        self.stopped: Stopped | None = None
        self.optimality: Optimality | None = None
        self.steps, self.round = 0, 1
        self.iterations = self.start_iterations = 0
        self.history: list[tuple[int, int, float]] = []
        self._path: list[Floats] = []
        self._checkpoint: Checkpoint | None = None
        self._stability_binds = False
        self._reached: Floats | None = None
        self._presumed: Floats | None = None  # A start that was taken to be reached.
        self._approached: tuple[int, Iterate] | None = None
        # While this is held, whatever asks about the latest point shares its factors.
        self._latest: Root | Iterate | None = None

    def run(self, folder: Path | str | None = None) -> None:
        """Search from the start, or from the last step that a checkpoint in `folder` holds."""
        if folder is not None:
            kept = Checkpoint(folder, *self.problem.marks(self.point), type(self).__name__)
            if stored := kept.load("search"):
                self._path, self.steps = list(stored["trail"]), int(stored["steps"])
                self.point = self._path[-1]
                self.history = [(int(s), int(r), float(o)) for s, r, o in stored.get("history", ())]
                log.info("Going on from a checkpoint, after step %s", self.steps)
            self._checkpoint = kept
        problem = self.problem
        with self._stopping():
            self._run(Iterate(self.problem, self.point) if self._path else self._begin())
        if self.stopped and self._presumed is not None and unreached(self.system, self._presumed):
            log.info("The law of motion does not reach the first equilibrium: starting again")
            self.point, self.problem, self.stopped = self._origin, problem, None
            self._path, self.history, self.steps, self._approached = [], [], 0, None
            with self._stopping():
                self._run(self._begin())
        if not self.stopped:
            self._keep([*self._path, self.point])
        elif self._checkpoint:
            self._checkpoint.discard("search")
        self._checkpoint = None

    def refine(self, *, certify: bool = False) -> None:
        """Search on from near the optimum. Ipopt runs only to `certify`, or if it must."""
        with self._stopping():
            self._path, self.problem = [self.point], replace(self.problem, rate_plane=None)
            self._approached = None
            if cause := self.problem.objective.explain_undefined(self.point):
                raise Stopped(f"The search cannot begin: {cause}." if self.system.free else cause)
            if not self.system.free:
                self._require_stable()
                return
            end = self._descend(Iterate(self.problem, self.point))
            if end.problem.least_rate is None:
                end = self._ensure_reached(self._converge(end, certify))
            if end.problem.least_rate is not None:
                self._confirm_reached(self._converge_at_rate(end, certify))

    def reweight(self, problem: Problem) -> None:
        """Begin a new round, on the same problem with other weights."""
        self.problem, self.round = problem, self.round + 1
        self.history.append((self.steps, self.round, problem.objective.at(self.point).value))

    def estimate_stds(self, *, certify: bool = False) -> None:
        """Refine the optimum until every estimated standard deviation is the likeliest."""
        for _ in range(MOST_STD_TURNS):
            before = self.problem.objective
            if self.stopped or not len(stds := _estimated_stds(self.problem)):
                return
            if (problem := with_likeliest_stds(self.problem, self.point)) is None:
                self.stopped = Stopped(
                    "A Gaussian table is fitted exactly, so the standard deviation of its errors "
                    "cannot be estimated. Give its std.",
                    Status.NOT_IDENTIFIED,
                )
                return
            self.reweight(problem)
            # Alone, a table has the same optimum at any scale.
            is_alone = len(before.likelihoods) == 1 and before.data.empty
            if is_alone or np.abs(np.log(_estimated_stds(problem) / stds)).max() < STD_TOLERANCE:
                return
            self.refine(certify=certify)
        self.stopped = Stopped(
            "The standard deviation of a Gaussian table did not settle. Give it."
        )

    def bind_rate(self) -> None:
        """Have the limit on the convergence rate bind at the point, as after a search it held."""
        if self.problem.needs_reach:
            with suppress(SingularMatrix):
                if (here := Iterate(self.problem.with_least_rate(), self.point)).approach:
                    self.problem = here.with_rate_linearised()

    def outcome(self) -> Outcome:
        """How it ended, judged by the kernels alone, which is far quicker than through Pyomo."""
        if self.stopped:
            return Outcome(self.point, np.nan, self.stopped.status, str(self.stopped))
        if failed := checked_at(self.system, self.point):
            return Outcome(self.point, np.nan, Status.INVALID, f"The check {failed}.")
        value = self.problem.objective.at(self.point).value
        return Outcome(self.point, value, Status.CONVERGED, "", self._stability_binds)

    def account(self) -> str:
        """Which method did what, in a sentence or two, once the search has converged."""
        steps = f" in {counted(self.steps, 'step')}" if self.steps else ""
        last = self.iterations - self.start_iterations
        ending = (
            f"finished it in {counted(last, 'iteration')}" if last else "confirmed it unchanged"
        )
        account = (
            f"The descent along the equilibrium found a local optimum{steps}, and Ipopt {ending}."
        )
        if not self.start_iterations:
            return account
        return f"Ipopt found a start in {counted(self.start_iterations, 'iteration')}. {account}"

    def _run(self, start: Iterate) -> None:
        end = self._ensure_reached(self._descend(self._initialise(start)))
        converge = self._converge if end.problem.least_rate is None else self._converge_at_rate
        self._confirm_reached(converge(end, certify=True))

    @contextmanager
    def _stopping(self) -> Iterator[None]:
        try:
            yield
        except Stopped as stopped:
            self.stopped = stopped
        except SingularMatrix:
            self.stopped = Stopped(
                "The equations' Jacobian is singular, so they do not pin the equilibrium down. "
                "Look for a redundant equation or a missing normalisation."
            )

    def _record(self, iterate: Iterate) -> Iterate:
        if self.steps >= self.problem.max_steps:
            # A step that only sought a start has solved the equations roughly.
            if not equations_hold(self.system, self.point):
                root = nearby_root(self.system, self.point)
                self.point = self.point if root.failure else root.point
            raise Stopped(
                f"The search was still improving after {self.steps} steps. Raise max_steps, or "
                "go on from this iterate."
            )
        self.point, self.steps = iterate.point, self.steps + 1
        self._path.append(iterate.point)
        self.history.append((self.steps, self.round, iterate.fit.value))
        self._keep(self._path)
        log.info("Step %d: the objective is %.8g", self.steps, iterate.fit.value)
        return iterate

    def _keep(self, path: list[Floats]) -> None:
        if self._checkpoint:
            self._checkpoint.store("search", trail=path, steps=self.steps, history=self.history)

    # The start.

    def _begin(self) -> Iterate:
        """The equilibrium at the starting values or, if its state diverges, at better ones."""
        guess, first = self.point, None
        if not (cause := self._solve_at(guess, self._presumed_root(guess))):
            first, self._path = Iterate(self.problem, self.point), [self.point]
            self.history.append((self.steps, self.round, first.objective))
        fallback, has_motion = self.point, self.system.motion
        if has_motion and (cause or initialisation.has_diverged(self.problem, self.point)):
            if not self._solve_at(initialisation.regularised_start(self.problem, guess)):
                second = Iterate(self.problem, self.point)
                if first is None or second.objective < first.objective:
                    return self._record(second)
            self.point = fallback
        if first is None and not (equations_hold(self.system, fallback) or too_large(self.system)):
            first = self._begin_by_ipopt(guess)
            cause += "" if first else ". Ipopt found no equilibrium at other values either"
        elif first is None and self.system.pairs:
            # The data may have a flow on a route that is empty here, and is not once relaxed.
            first = self._begin_by_ipopt(fallback)
        elif first and self.system.pairs and not first.jacobian.any(axis=0).all():
            # A parameter may have no effect on this piece, and yet have one on the relaxed pairs.
            first = self._begin_by_ipopt(fallback, first.objective) or first
        self.point = first.point if first else fallback
        if first is None:
            raise Stopped(f"The search cannot begin at the starting values: {cause}.")
        return first

    def _begin_by_ipopt(self, guess: Floats, rival: float = np.inf) -> Iterate | None:
        """An equilibrium at the parameters that Ipopt leads to, if it fits better than `rival`."""
        ipopt = Simultaneous(self.problem.objective)
        if not (feasible := ipopt.feasible(guess)).optimality.solved:
            return None
        for point in (ipopt.optimum(feasible.point).point, feasible.point):
            if (
                not self._solve_at(point)
                and (start := Iterate(self.problem, self.point)).objective < rival
            ):
                self.iterations = self.start_iterations = ipopt.iterations
                self._path, self.history = [self.point], [(self.steps, self.round, start.objective)]
                return start
        return None

    def _presumed_root(self, guess: Floats) -> Root | None:
        """Where the motion will be followed at the end, a first try spares it at the start."""
        if not self.problem.needs_reach or self._presumed is not None:
            return None
        if root := weakly_coupled_rest(self.system, guess):
            self._presumed = root.point
        return root

    def _solve_at(self, guess: Floats, root: Root | None = None) -> str:
        """Move to the equilibrium at the parameters in `guess`, or say why it will not do."""
        system, root = self.system, root or find_equilibrium(self.system, guess)
        self.point, self._latest = root.point, root
        # A root that only breaks an inequality will do: the search is what mends that.
        if root.failure and (system.motion or not equations_hold(system, root.point)):
            return root.failure
        return self.problem.objective.explain_undefined(root.point)

    def _initialise(self, start: Iterate) -> Iterate:
        """The iterate after the surrogate's steps, if they have improved the true merit."""
        kept, penalty = len(self._path), start.penalty
        for iterate in initialisation.surrogate_steps(self.problem, start.point, self._origin):
            self._record(iterate)
            # Logarithms would only spoil moments that are linear.
            is_first = len(self._path) == kept + 1
            if is_first and (steps := gauss_newton.linear_steps(start, start.moved(self.point))):
                for step in steps:
                    self._record(step)
                break
        if len(self._path) > kept:
            end = start.moved(self.point)
            if merit(end, penalty) < merit(start, penalty):
                return end.rescaled()
        self.point, self._path = start.point, self._path[:kept]
        return start

    # The descent.

    def _descend(self, here: Iterate) -> Iterate:
        if balanced := here.balanced:
            for better in levenberg_marquardt(balanced):
                here = self._record(Iterate(self.problem, better.point))
        here = self._take_steps(here, check_reach=True)
        path = self._path if here.problem.is_final else []
        if path and (other := initialisation.restart(here, path, self._origin, has_ended=True)):
            here = self._take_steps(self._record(other), check_reach=True)
        while lower := gauss_newton.curvature_step(here):
            here = self._take_steps(self._record(lower), check_reach=True)
        return here

    def _take_steps(self, here: Iterate, *, check_reach: bool = False) -> Iterate:
        check_reach &= here.problem.needs_reach and here.problem.least_rate is None
        until_check = FIRST_REACH_STEPS
        for count, better in enumerate(levenberg_marquardt(here), 1):
            if better.modes and better.objective > (1 - LITTLE_GAIN) * here.objective:
                until_check -= 1
            here = self._record(better)
            if check_reach and not until_check:
                until_check = REACH_STEPS
                if self._has_stalled(here) and (reached := self._last_reached()):
                    return self._take_steps(reached)
            is_long = count == initialisation.RESTART_STEPS and here.problem.is_final
            if is_long and (other := initialisation.restart(here, self._path, self._origin)):
                return self._take_steps(self._record(other), check_reach=check_reach)
        return here.rescaled()

    def _converge(self, here: Iterate, certify: bool) -> Iterate:
        """The optimum of one piece, such that the objective rises beyond each of its edges."""
        if not self.system.pairs:
            return self._converge_on_piece(here, certify)
        whole = self.problem
        for _ in range(MOST_PIECES):
            try:
                self.problem = (edge := here.confined()).problem
                edge = self._converge_on_piece(self._take_steps(edge), certify)
            finally:
                self.problem = whole
            if (beyond := gauss_newton.step_across_kink(edge, whole)) is None:
                self._onto_piece()
                return Iterate(whole, self.point)
            here = self._take_steps(self._record(beyond))
        raise Stopped("The search kept switching pairs. Go on from this iterate.")

    def _onto_piece(self) -> None:
        """An optimum on the edge of a piece may lie a hair beyond it."""
        if self.system.pairs and not equations_hold(self.system, self.point):
            self.point = nearby_root(self.system, self.point).point
        if self.system.pairs and self.problem.objective.likelihoods:
            self._pin_degenerate()

    def _pin_degenerate(self) -> None:
        """A flow that is left a hair above zero would have all the information in its table."""
        system, piece = self.system, self.system.piece_at(self.point)
        assert piece.active is not None
        if (rows := degenerate_rows(piece, self.point) & system.pairs.is_bare).any():
            root = nearby_root(system.on(system.pairs.switched(piece.active, rows)), self.point)
            is_defined = not (root.failure or self.problem.objective.explain_undefined(root.point))
            if is_defined and equations_hold(system, root.point):
                self.point = root.point

    def _converge_on_piece(self, here: Iterate, certify: bool) -> Iterate:
        """Take undamped steps and run Ipopt in turns, until neither moves the iterate."""
        ranks = set()
        for _ in range(MOST_IPOPT_RUNS):
            self._require_identified(unpolished := here)
            here, left = polish(here)
            self._stand_at(here)
            if here is not unpolished:
                self._require_identified(here)
            if not certify and left < CONVERGED_STEP and (here.constraints < CONVERGED_STEP).all():
                return here
            ranks.add(self.system.ranks(here.point).tobytes())
            before, (here, moving) = here, self._certify(here)
            # Ranks seen before either stand, or swap back and forth at a tie.
            ranks_stand, status = self.system.ranks(self.point).tobytes() in ranks, Status.FAILED
            if moving:
                here = self._take_steps(here)
            elif ranks_stand and len(here.modes) <= len(before.modes):
                if left < CONVERGED_STEP or not (further := gauss_newton.further_descent(here)):
                    return here
                (here, moving), status = further, Status.NOT_IDENTIFIED
        raise Stopped(
            f"Ipopt kept moving {listing(moving) or 'the ranks'}, so the best fit may lie at no "
            "finite value. Bound the parameters, or fix some.",
            status,
        )

    def _certify(self, start: Iterate) -> tuple[Iterate, list[str]]:
        """Ipopt's optimum, and the parameters that it would have moved farther."""
        log.info("Ipopt is checking the optimum")
        if verdict := confirmation(start):
            self.optimality = verdict
            return start, []
        if cause := too_large(self.system):
            raise Stopped(
                f"Ipopt did not confirm the optimum, and cannot search on from it, as {cause}. "
                "Go on from this iterate, or fix the parameters that are weakly identified."
            )
        point, self.optimality, moving = run_ipopt(start)
        self.iterations += self.optimality.iterations
        if not self.optimality.solved:
            remedy = " Try a lower stability_margin." if len(start.dynamic_constraints) else ""
            raise Stopped(f"Ipopt found no optimum: {self.optimality.message}{remedy}")
        if not self.optimality.iterations:
            return start, []  # Ipopt has only pushed it off its bounds.
        self.point = point
        end = Iterate(self.problem, point)
        if not moving:
            self._stand_at(end := gauss_newton.onto_bounds(end))
        return end, moving

    def _stand_at(self, iterate: Iterate) -> None:
        self.point, self._latest = iterate.point, iterate
        self._stability_binds = bool((iterate.dynamic_constraints > -ACTIVE_MARGIN).any())

    def _require_identified(self, iterate: Iterate) -> None:
        if cause := explain_unidentified(iterate):
            raise Stopped(cause, Status.NOT_IDENTIFIED)

    # The law of motion.

    def _has_stalled(self, here: Iterate) -> bool:
        """Whether the motion stalls short of the last step. It is quicker than `unreached`."""
        log.info("Checking that the law of motion reaches this equilibrium")
        if (limited := Iterate(self.problem.with_least_rate(), here.point)).approach:
            self._approached = len(self._path) - 1, limited
        return limited.approach is None

    def _ensure_reached(self, end: Iterate) -> Iterate:
        """Following the motion is costly, so its rate is a constraint only if it must be."""
        if not end.problem.needs_reach or end.problem.least_rate:
            return end
        log.info("Checking that the law of motion reaches this equilibrium")
        if not unreached(self.system, end.point):
            self._reached = end.point
            return end
        if (reached := self._last_reached()) is None:
            raise Stopped(
                "The law of motion all but stalls on its way to every equilibrium tried, that of "
                "the starting values included. Start elsewhere, or lower stability_margin.",
                Status.UNSTABLE,
            )
        return self._take_steps(reached)

    def _last_reached(self) -> Iterate | None:
        """Go back to the last step that the motion reaches, with a limit on its rate from there."""
        log.info("It does not: going back to the last step that it reaches")
        problem, high = self.problem.with_least_rate(), len(self._path) - 1
        low, best = self._approached or (-1, None)
        while high - low > 1:
            # Unless a check has passed lately, the edge is usually near the end.
            middle = max(low + 1, (low + 3 * high) // 4 if low < 0 else (low + high) // 2)
            if (iterate := Iterate(problem, self._path[middle])).approach:
                low, best = middle, iterate
            else:
                high = middle
        if best:
            self.point = best.point
        return best

    def _converge_at_rate(self, here: Iterate, certify: bool) -> Iterate:
        """Converge with tangent planes for the limit on the rate, until they prove true."""
        limited = here.problem
        assert limited.least_rate is not None
        for share in RATE_TOLERANCES:
            for convexity in RATE_CONVEXITIES:
                root = rate_curvature(here, convexity)
                self.problem = here.with_rate_linearised(root)
                end, left = polish(Iterate(self.problem, here.point))
                if left < CONVERGED_STEP:
                    break
            end = self._converge(end if left < CONVERGED_STEP else end.moved(here.point), certify)
            before, here, plane = here, Iterate(limited, self.point), self.problem.rate_plane
            assert plane is not None
            violation, allowed = here.rate_constraints.max(), share * limited.least_rate
            if plane.at(end.point) <= -ACTIVE_MARGIN and violation <= allowed:
                self.problem = replace(self.problem, rate_plane=None)
                return end
            if max(abs(violation), plane.quadratic(end.point)) <= allowed:
                self.problem = here.with_rate_linearised()
                return end
            if abs(violation) > limited.least_rate / 10:  # The plane has led too far.
                here = self._take_steps(here if here.approach else before)
        raise Stopped(
            "The search did not settle on the edge of the equilibria that the law of motion "
            "reaches. Raise stability_margin, or start elsewhere.",
            Status.UNSTABLE,
        )

    def _confirm_reached(self, end: Iterate) -> None:
        if not self.problem.needs_reach:
            return
        moved = np.inf if self._reached is None else self.point - self._reached
        if np.abs(moved / end.fine_scale).max() < NEGLIGIBLE_MOVE:
            return
        log.info("Following the law of motion at the estimate")
        if cause := unreached(self.system, self.point):
            raise Stopped(
                f"The law of motion does not reach the equilibrium of the best fit: {cause}. "
                "Raise stability_margin.",
                Status.UNSTABLE,
            )

    def _require_stable(self) -> None:
        """With every parameter held, there is only the equilibrium to judge."""
        if self.problem.eigenvalue_bound is None:
            return
        if (Iterate(self.problem, self.point).dynamic_constraints > ACTIVE_MARGIN).any():
            raise Stopped("the equilibrium is not stable by the margin")
        if self.problem.needs_reach and (cause := unreached(self.system, self.point)):
            raise Stopped(f"the law of motion does not reach the equilibrium: {cause}")


class IpoptSearch(Search):
    """A search by Su and Judd's method. Its optimum is then put to the usual tests."""

    method = "ipopt"

    def refine(self, *, certify: bool = False) -> None:
        with self._stopping():
            self._run(self._begin())

    def account(self) -> str:
        steps = f", and {counted(self.steps, 'step')} along the equilibrium finished it"
        return (
            f"Ipopt found a local optimum in {counted(self.iterations, 'iteration')}, moving the "
            f"parameters and the unknowns together{steps if self.steps else ''}."
        )

    def _begin(self) -> Iterate:
        system, ipopt = self.system, Simultaneous(self.problem.objective)
        if cause := system.explain_undefined(self.point, np.arange(len(system.rows.sources))):
            raise Stopped(f"Ipopt cannot begin: {cause}. Start the variables where it is defined.")
        found = ipopt.feasible(self.point)
        goal = "equilibrium"
        if found.optimality.solved:
            if cause := self.problem.objective.explain_undefined(found.point):
                raise Stopped(f"The search cannot begin at the starting values: {cause}.")
            self.history.append(
                (self.steps, self.round, self.problem.objective.at(found.point).value)
            )
            found, goal = ipopt.optimum(found.point), "optimum"
        self.point, self.optimality = found.point, found.optimality
        self.iterations += ipopt.iterations
        if not found.optimality.solved:
            raise Stopped(
                f"Ipopt found no {goal}: {found.optimality.message} Start elsewhere, or use the "
                "method 'mpec'."
            )
        return Iterate(self.problem, self.point)

    def _run(self, start: Iterate) -> None:
        if (start.dynamic_constraints > 0).any():
            raise Stopped(
                "Ipopt's optimum is not stable by the margin, which this method does not impose. "
                "Use the method 'mpec', or set require_stable to false.",
                Status.UNSTABLE,
            )
        # Ipopt's tolerance does not tell a saddle from a minimum, nor suit all units.
        if start.balanced or gauss_newton.negative_curvature(start.confined()) is not None:
            start = self._descend(start)
        self._confirm_reached(self._converge(start, certify=True))


def with_likeliest_stds(problem: Problem, point: Floats) -> Problem | None:
    """The problem with each estimated std at its likeliest; None if such a table has no errors."""
    likelihoods = []
    for table in problem.objective.at(point).tables:
        if isinstance(each := table.likelihood, Gaussian) and each.estimates_std:
            std = each.likeliest_std(table.predictions)
            if not std > LEAST_STD * (1 if each.in_logs else np.abs(each.observed).mean()):
                return None
            each = each.with_std(std)
        likelihoods.append(each)
    return problem.changed(likelihoods=likelihoods)


def _estimated_stds(problem: Problem) -> Floats:
    tables = problem.objective.likelihoods
    return np.array([x.std[0] for x in tables if isinstance(x, Gaussian) and x.estimates_std])
