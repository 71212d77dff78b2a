"""The baseline: an equilibrium to run experiments from.

It turns a change into a counterfactual, solves that, compares it with itself, and audits the end.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet

from mpec.arrays import Floats
from mpec.audit.findings import Audit, Finding, caution
from mpec.audit.solution import audit_system
from mpec.equilibrium.branch import End
from mpec.equilibrium.linearisation import local_properties
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import flatten
from mpec.equilibrium.pairs import describe_switch
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System
from mpec.equilibrium.units import pair_table
from mpec.errors import InputError, ModelError, SolveError, counted, listing, suggestion
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.result import Estimate
from mpec.estimation.standard_errors import checked_level, is_held
from mpec.experiments import decomposition, sweeps
from mpec.experiments.bases import base_cautions, doubtful_bases, interval_cautions, zero_outcomes
from mpec.experiments.change import Change, Hold, Move, Plan
from mpec.experiments.counterfactual import Counterfactual, Selections, solve_chains
from mpec.experiments.intervals import DeltaMethod, Derivatives, Percentiles
from mpec.experiments.optimum import PolicyObjective
from mpec.experiments.outcomes import Comparison, Outcomes, Stated, Summary
from mpec.experiments.results import Decomposition, Experiment, Sweep
from mpec.solvers.linear import sharing_cores
from workpool import Pool

NO_CHANGE = Change()
CHAINED_NOTE = "The intervals carry the estimate's error through the changes before this one too."


class Baseline:
    """An equilibrium whose branch every experiment follows, leaving the Pyomo model as it was.

    Where the branch ends at a fold or loses stability, `SolveError` says so. With `jump=True` the
    law of motion goes on from there, and the result's notes tell of the jump.

    Args:
        source: An `Estimate`, whose covariance gives intervals; or a `Model` that is solved.
        outcomes: Pyomo expressions by name, or a function of the Pyomo model that gives them. By
            default, the unknowns and the moments. One that is `Relative` names the base of its
            percentage.
        summary: A function `(before, after)` of the outcomes by name, which gives further numbers
            by name.
        hold: Variables that every experiment holds, as in a `Change`. The fundamentals of the
            model's inversions are held in any case.
        covariance: Of parameters, by name, for intervals by the delta method.
        draws: A `Bootstrap`, or parameters with a row for each draw. Every experiment is then
            redone at each.
        level: The coverage of the intervals.
        pool: Runs the draws, and the paths of a large sweep or decomposition.
        checkpoint: A folder that keeps those as they finish.
        require_stable: False follows a branch whether it is stable or not.
    """

    def __init__(
        self,
        source: Estimate | Model,
        outcomes: Stated = None,
        *,
        summary: Summary | None = None,
        hold: Hold = (),
        covariance: pd.DataFrame | None = None,
        draws: Bootstrap | pd.DataFrame | None = None,
        level: float = 0.95,
        require_stable: bool = True,
        pool: Pool | None = None,
        checkpoint: Path | str | None = None,
        _uncertain: Sequence[str] = (),
    ) -> None:
        self._stable, level, self._notes = require_stable, checked_level(level), list[str]()
        self._has_summary = summary is not None
        self._always, self._pool, self._checkpoint = Change(hold=hold), pool, checkpoint
        with ExitStack() as stack:
            if isinstance(source, Estimate):
                stack.enter_context((local := source.local).working())
                local.system.load(local.point)
                covariance = source.covariance if covariance is None else covariance
                if covariance is None and draws is None:
                    self._notes = ["There are no intervals, as the estimate has no covariance."]
                elif is_held(local):
                    self._notes = ["The intervals take the limits that bind the estimate as known."]
                source = local.system.model
            _check(source)
            table = _parameters_in(draws, source) if isinstance(draws, Bootstrap) else draws
            errors = covariance if table is None else table
            uncertain = list(_uncertain if errors is None else errors.columns)
            if unknown := [name for name in uncertain if name not in source.parameters]:
                hint = suggestion(str(unknown[0]), source.parameters)
                raise InputError(f"The model has no parameter '{unknown[0]}'. {hint}")
            self._outcomes = measured = Outcomes(source, outcomes, summary)
            self._selections = Selections(source, measured, uncertain)
            self._members, base = self._selections.members, self._selections.unchanged
            if source.inversions and base.fault(base.start):  # As after `Experiment.load`.
                self._selections.unchanged = base = self._selections.counterfactual(self._plan([]))
                self._notes.append(
                    "The baseline is not the observed economy, so its fundamentals are taken as "
                    "they stand."
                )
            if fault := base.fault(base.start):
                raise InputError(f"The baseline is no equilibrium: {fault}. Solve the model first.")
            stability = None
            if source.motion:  # It is judged with all held that the experiments will hold.
                held = self._selections.counterfactual(self._plan([])) if hold else base
                stability = local_properties(held.system.held(), held.start)[1]
            self._pairs = pair_table(base.system, base.start)
            self._before = (before := base.measure(base.start)).values
            measured.zeros = zero_outcomes(base, before)
            rows = list(self._selections.expressions.values())
            self._doubtful = doubtful_bases(base, before, rows)
        self._like_this = partial(
            Baseline,
            source,
            outcomes,
            summary=summary,
            hold=hold,
            require_stable=require_stable,
            pool=pool,
            checkpoint=checkpoint,
            _uncertain=uncertain,
        )
        self._intervals: Percentiles | DeltaMethod | None = None
        if table is not None:
            self._intervals = Percentiles(base, level, table, pool, checkpoint)
        elif covariance is not None:
            self._intervals = DeltaMethod.of(base, level, covariance)
            if base.system.pairs:
                self._notes.append(
                    "The intervals hold the active set: each pair keeps the side that binds, "
                    "before the change and after it."
                )
        if require_stable and stability and not stability.stable:
            raise InputError(
                f"The baseline is unstable, with an eigenvalue of {stability.eigenvalue:.4g}, so "
                "the economy would not follow its branch. Estimate a stable one, or set "
                "require_stable to false."
            )

    def run(self, change: Change = NO_CHANGE, *, jump: bool = False) -> Experiment:
        """The equilibrium after a `change`. With `jump`, it may lie on another branch."""
        with self._working():
            changed = self._counterfactual([change], (), jump)
            result = self._result(changed, end := changed.towards(changed.goal()))
            # The audit covers all that is judged, but does not say as plainly what failed.
            if result.status == Status.INVALID and (end := changed.judged(end)).cause:
                result = self._result(changed, end)
            return _trusted(result)

    def advance(self, change: Change, *, jump: bool = False) -> tuple[Experiment, "Baseline"]:
        """What `run` gives for a `change` and `jump`, and that equilibrium as the next baseline.

        The estimate's error is carried through the change into the next baseline's intervals.
        """
        with self._working():
            changed = self._counterfactual([change], (), jump)
            if changed.homotopy or set(self._plan([change]).held) != set(self._plan([]).held):
                raise InputError(
                    "A change that holds variables or brings other data cannot give the next "
                    "baseline. Use `run`, and give `hold` to the Baseline itself."
                )
            result = _trusted(self._result(changed, end := changed.solve()))
            base = self._selections.unchanged
            with base.system.loaded(base.start), result.loaded(base.system.model):
                following = self._like_this()
        following._notes = [*self._notes]
        if self._intervals:
            following._intervals = self._intervals.after(changed, end)
            following._notes.append(CHAINED_NOTE)
        return result, following

    def prepare(self, change: Change) -> None:
        """Select the system once for all that `change` moves, so that its parts run sooner."""
        with self._working():
            self._counterfactual([change], (), jump=False)

    def sweep(
        self,
        name: str,
        values: Iterable[float],
        change: Change = NO_CHANGE,
        *,
        scale: bool = False,
        jump: bool = False,
    ) -> Sweep:
        """The equilibria after a `change`, with `name` set to each of the `values`.

        With `scale` it is multiplied by each. `jump` is as in `run`.
        """
        values, most = list(values), sweeps.MOST_VALUES
        if not 0 < len(values) <= most:
            raise InputError(f"A sweep takes 1 to {most} values, and not {len(values)}.")
        with self._working():
            swept = self._members.changeable(name, self._plan([change]).held)
            first, cases = self._counterfactual([change], swept, jump), {}
            for value in values:
                step = Change(scale={name: value}) if scale else Change(set={name: value})
                moves = self._plan([replace(step, hold=change.hold)]).moves
                replace(first, moves=moves).goal()  # A bad value is refused before any work.
                cases[float(value)] = replace(first, moves={**first.moves, **moves})
            if both := set(swept) & set(first.moves):
                raise InputError(
                    f"{listing(sorted(both))} is both changed and swept. Keep one of the two."
                )
            centre = 1.0 if scale else first.levels(first.start)[swept].mean()
            pool, checkpoint = self._pool, self._checkpoint
            # A comparison with intervals is large, so only a short sweep keeps them all.
            early = isinstance(self._intervals, DeltaMethod) and len(cases) <= sweeps.MOST_KEPT
            return sweeps.sweep(name, first, centre, cases, self._compare, pool, checkpoint, early)

    def decompose(
        self,
        causes: Mapping[str, Change] | None = None,
        change: Change | None = None,
        *,
        channels: Mapping[str, Hold] | None = None,
        shapley: bool = True,
        jump: bool = False,
    ) -> Decomposition:
        """An effect shared out, one cause at a time and by Shapley values.

        Args:
            causes: Changes by name, whose joint effect is shared out.
            change: One that is always made. Its effect with no cause at work is the part `direct`.
            channels: Causes that are variables by name, which are held when they are not at work.
            shapley: False needs n + 2 equilibria for n causes, and not 2ⁿ.
            jump: As in `run`.
        """
        causes, channels, always = causes or {}, channels or {}, change or NO_CHANGE
        decomposition.check_causes(names := [*causes, *channels], shapley)
        with self._working():
            holds = {name: Change(hold=hold) for name, hold in channels.items()}
            moving = list(self._plan([always, *causes.values(), *holds.values()]).moves)
            cases = {}
            for some in decomposition.coalitions(names, shapley):
                changes = [each for name, each in causes.items() if name in some]
                changes += [each for name, each in holds.items() if name not in some]
                cases[some] = self._counterfactual([always, *changes], moving, jump)
            found, notes = {}, list[str]()
            ends = solve_chains([[case] for case in cases.values()], self._pool, self._checkpoint)
            for (some, case), (end,) in zip(cases.items(), ends, strict=True):
                at_work = listing([name for name in names if name in some]) or "no cause"
                if end.cause:
                    failed = self._result(case, end)
                    message = f"With {at_work} at work: {failed.message}"
                    raise SolveError(replace(failed, message=message))
                found[some] = self._compare(case, end)
                notes += [f"With {at_work} at work: {each}" for each in end.jumps]
                notes += [f"With {at_work} at work, {each}" for each in found[some].switches]
                notes += found[some].notes
            whole = _trusted(self._result(case, end, found[some]))
        shares = decomposition.parts(names, shapley, change is not None)
        totals, places = decomposition.tables(found, shares)
        by_case = {some: each.totals() for some, each in found.items()}
        return Decomposition(totals, places, whole, tuple(dict.fromkeys(notes)), by_case)

    def optimise(
        self,
        outcome: str,
        over: Mapping[str, Any],
        change: Change = NO_CHANGE,
        *,
        maximise: bool = True,
    ) -> Experiment:
        """The equilibrium with the best outcome: a local optimum, on the baseline's branch.

        Args:
            outcome: A total's name, or `name.id`.
            over: The parameters to choose, each with its `(lower, upper)`.
            change: One that is made first.
            maximise: False minimises.
        """
        known = [name if at is None else f"{name}.{at}" for name, at in self._outcomes.keys]
        if outcome not in known:
            raise InputError(f"There is no outcome '{outcome}'. {suggestion(outcome, known)}")
        weights = np.zeros(len(self._before))
        weights[row := known.index(outcome)] = -1 if maximise else 1
        with self._working():
            held = self._plan([change]).held
            bounds = {
                member: _checked_bounds(name, pair)
                for name, pair in flatten(over, "bounds").items()
                for member in self._members.changeable(name, held)
            }
            if not bounds:
                raise InputError('Name a parameter to choose, as in over={"tax": (0, 1)}.')
            changed = self._counterfactual([change], list(bounds), jump=False)
            columns = changed.baseline.index.get_indexer(list(bounds))
            sides = ({n: Move(0, pair[side]) for n, pair in bounds.items()} for side in (0, 1))
            lower, upper = (replace(changed, moves=moves).goal()[columns] for moves in sides)
            objective = PolicyObjective(
                changed.system, changed.outcomes, weights, columns, lower, upper
            )
            changed = replace(changed, objective=objective)
            result = _trusted(self._result(changed, end := changed.solve()))
            return replace(result, objective=float(changed.measure(end.point).values[row]))

    @contextmanager
    def _working(self) -> Iterator[None]:
        """A summary may read the Pyomo model, which then holds the baseline within this block."""
        base = self._selections.unchanged
        with (
            sharing_cores(),
            base.system.loaded(base.start) if self._has_summary else nullcontext(),
        ):
            yield

    def _plan(self, changes: list[Change]) -> Plan:
        return self._members.plan([*changes, self._always])

    def _counterfactual(
        self, changes: list[Change], moving: Sequence[str], jump: bool
    ) -> Counterfactual:
        found = self._selections.counterfactual(self._plan(changes), moving)
        return replace(found, stable=self._stable, jump=jump)

    def _compare(self, changed: Counterfactual, end: End) -> Comparison:
        outcomes, intervals = self._outcomes, self._intervals
        before, after = self._before, changed.measure(end.point).values
        sampling, notes = intervals.sampling(changed, end) if intervals else (None, [])
        summary = outcomes.summary(before, after)
        variation: Floats | None
        if isinstance(sampling, Derivatives):  # A count has no slope.
            counts = [isinstance(each, int | np.integer) for each in summary.values()]
            moved = partial(outcomes.compare, summary=summary if all(counts) else None)
            variation = sampling.variation(moved)
            variation[2 * len(outcomes.keys) + np.flatnonzero(counts)] = np.nan
        else:
            variation = sampling.variation(outcomes.compare) if sampling else None
        return Comparison(
            outcomes,
            before,
            after,
            outcomes.compare(before, after, summary),
            tuple(summary),
            variation,
            sampling,
            (*notes, *self._notes),
            self._switches(changed.system, end.point),
            tuple(base_cautions(outcomes, self._doubtful, before, after)),
        )

    def _switched(self, pairs: pd.DataFrame) -> pd.DataFrame:
        both = pd.DataFrame({"before": self._pairs["binds"], "after": pairs["binds"]}).dropna()
        return both[both["before"] != both["after"]]

    def _switches(self, system: System, point: Floats) -> tuple[str, ...]:
        if not system.pairs:
            return ()
        switched = self._switched(pair_table(system, point))
        pairs = {source.name: source for source in system.pairs.sources}
        given = ComponentSet(system.model.parameters.values())
        moves = [describe_switch(pairs[name], a, b, given) for name, a, b in switched.itertuples()]
        return (f"{counted(len(moves), 'pair')} switched: {listing(moves)}.",) if moves else ()

    def _result(
        self, changed: Counterfactual, end: End, comparison: Comparison | None = None
    ) -> Experiment:
        """It has tables only if the path came to its end and the audit is passed."""
        system, objective, empty = changed.system, changed.objective, pd.DataFrame()
        levels, given = changed.levels(end.point), self._selections.parameter_values
        moved = (
            pd.unique(np.append(changed.moved, objective.columns)) if objective else changed.moved
        )
        ends = {"baseline": changed.levels(changed.start), "value": levels}
        table = pd.DataFrame({name: each.to_numpy() for name, each in ends.items()}, levels.index)
        columns = levels.index.get_indexer(list(given))
        values = np.where(columns < 0, list(given.values()), levels.to_numpy()[columns])
        result = Experiment(
            status=end.status,
            message=_message(changed, end),
            max_residual=np.nan,
            variables=changed.variables_at(end.point),
            parameter_values=dict(zip(given, values.tolist(), strict=True)),
            places=empty,
            totals=empty,
            summary=empty,
            changed=table.iloc[moved].rename_axis("name"),
            levels=levels,
            completed=end.done,
            jumped=bool(end.jumps),
            notes=end.jumps,
        )
        if not end.cause:
            result = _audited(
                result, audit_system(system, with_tipping=False, at=end.point), changed, end
            )
        if result.status != Status.CONVERGED:
            return result
        comparison = comparison or self._compare(changed, end)
        cautions = *comparison.cautions, *interval_cautions(comparison)
        return replace(
            result,
            audit=result.audit and result.audit.adding(*cautions),
            relative=self._outcomes.relative,
            _comparison=comparison,
            pairs=(pairs := pair_table(system, end.point)),
            switched=self._switched(pairs),
            places=comparison.places(),
            totals=comparison.totals(),
            summary=comparison.summary(),
            notes=tuple(dict.fromkeys(result.notes + comparison.switches + comparison.notes)),
        )


def _message(changed: Counterfactual, end: End) -> str:
    if not end.cause:
        way = "after a jump to another branch" if end.jumps else "on the baseline's branch"
        return f"The equations hold, {way}."
    if end.status == Status.INVALID:
        return f"The equations hold after the change, but {end.cause}."
    could_jump = end.status in (Status.FOLD, Status.UNSTABLE) and not changed.jump
    remedy = ", or allow a jump" if could_jump and len(changed.system.states) else ""
    return f"The experiment stops: {end.failure}. Make a smaller change{remedy}."


def _audited(result: Experiment, audit: Audit, changed: Counterfactual, end: End) -> Experiment:
    # An economy that is led here need not be one that would get here from its start.
    audit = audit.excusing("reach")
    if not changed.stable:
        audit = audit.excusing("stability", with_caution=True)
    branch = Finding("branch", True, result.message)
    if end.jumps:
        detail = "Its effects are those of another equilibrium, and may be abrupt."
        branch = caution("branch", f"{result.message} {detail}", end.jumps)
    findings, notes, optimality = [branch, *audit.findings], list(result.notes), None
    if end.obstacle:
        notes.append(f"This is no optimum, but the best within reach: beyond it, {end.obstacle}.")
        findings.append(caution("optimum", notes[-1]))
    elif objective := changed.objective:
        optimality, chosen = objective.certify(end.point), end.point[objective.columns]
        detail = "Ipopt confirms a local optimum" if optimality.solved else optimality.message
        findings.append(Finding("optimum", optimality.solved, f"{detail.rstrip('.')}."))
        bounded = objective.columns[(chosen <= objective.lower) | (chosen >= objective.upper)]
        notes += [
            f"The best {x} is at a bound of the search." for x in result.levels.index[bounded]
        ]
    if failed := [finding for finding in findings if finding.passed is False]:
        result = replace(
            result, status=Status.INVALID, message=f"The audit fails. {failed[0].detail}"
        )
    return replace(
        result,
        audit=replace(audit, findings=tuple(findings)),
        max_residual=audit.max_residual,
        stability=audit.stability,
        optimality=optimality,
        notes=tuple(notes),
    )


def _trusted(result: Experiment) -> Experiment:
    if result.status != Status.CONVERGED:
        raise SolveError(result)
    return result


def _parameters_in(bootstrap: Bootstrap, model: Model) -> pd.DataFrame:
    return bootstrap.draws[[name for name in bootstrap.draws if name in model.parameters]]


def _check(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError("A baseline is an Estimate, or an mpec.Model that has been solved.")
    for objective in model.pyomo.component_data_objects(pyo.Objective, active=True):
        raise ModelError(
            f"The model has the objective '{objective.name}', but experiments follow an "
            "equilibrium. State its first-order conditions as constraints, and deactivate it."
        )


def _checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = map(float, pair)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not -np.inf < lower < upper < np.inf:
        raise InputError(f"The bounds of '{name}' are {pair!r}. Give a lower and a higher number.")
    return lower, upper
