"""An equilibrium to run experiments from."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import flatten
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import filled
from mpec.errors import InputError, ModelError, SolveError, listing, suggestion
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.result import Estimate
from mpec.estimation.standard_errors import checked_level, is_held
from mpec.experiments import decomposition, sweeps
from mpec.experiments.bench import Bench
from mpec.experiments.change import Change, Hold, Move, Plan
from mpec.experiments.intervals import Delta, Redrawn
from mpec.experiments.journey import Rules
from mpec.experiments.optimum import Aim
from mpec.experiments.outcomes import Outcomes, Stated, Summary
from mpec.experiments.results import Decomposition, Experiment, Sweep
from mpec.experiments.trials import Trial
from workpool import Pool

NO_CHANGE = Change()
MOST_SHAPLEY_CAUSES, MOST_VALUES = 8, 1000


class Baseline:
    """Every experiment follows this equilibrium's branch, and leaves the Pyomo model as it was.

    Where the branch ends at a fold or loses stability, `SolveError` says so. With `jump=True` the
    law of motion goes on from there, and the result's notes tell of the jump.

    Args:
        source: An `Estimate`, whose covariance gives intervals; or a `Model` that is solved.
        outcomes: Pyomo expressions by name, or a function of the Pyomo model that gives them. By
            default, the unknowns and the moments.
        summary: A function `(before, after)` of the outcomes by name, which gives further numbers
            by name.
        hold: Variables that every experiment holds, as in a `Change`.
        covariance: Of parameters, by name, for intervals by the delta method.
        draws: A `Bootstrap`, or parameters with a row for each draw. Every experiment is then
            redone at each.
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
    ) -> None:
        self._stable, level, notes = require_stable, checked_level(level), []
        self._always = Change(hold=hold)
        with ExitStack() as stack:
            if isinstance(source, Estimate):
                stack.enter_context((local := source.local).working())
                local.system.load(local.point)
                covariance = source.covariance if covariance is None else covariance
                if covariance is None and draws is None:
                    notes.append("There are no intervals, as the estimate has no covariance.")
                elif is_held(local):
                    notes.append("The intervals take the limits that bind the estimate as known.")
                source = local.system.model
            _check(source)
            table = _parameters_in(draws, source) if isinstance(draws, Bootstrap) else draws
            errors = covariance if table is None else table
            uncertain = [] if errors is None else list(errors.columns)
            for name in (name for name in uncertain if name not in source.parameters):
                hint = suggestion(str(name), source.parameters)
                raise InputError(f"The model has no parameter '{name}'. {hint}")
            measured = Outcomes(source, outcomes, summary)
            self._bench = bench = Bench(source, measured, uncertain, pool, checkpoint)
            around = bench.stage, bench.point, bench.outcomes, level
            if table is not None:
                bench.intervals = Redrawn(*around, table, pool, checkpoint)
            elif covariance is not None:
                bench.intervals = Delta(*around, covariance)
        bench.notes = tuple(notes)
        if require_stable and bench.stability and not bench.stability.stable:
            raise InputError(
                f"The baseline is unstable, with an eigenvalue of {bench.stability.eigenvalue:.4g}"
                ", so the economy would not follow its branch. Estimate a stable one, or set "
                "require_stable to false."
            )

    def run(self, change: Change = NO_CHANGE, *, jump: bool = False) -> Experiment:
        """The equilibrium after a change."""
        with self._bench.working():
            return self._finished(self._trial([change], [], jump))

    def prepare(self, change: Change) -> None:
        """Lower the model once for all that `change` moves. Runs of its parts are then quicker."""
        with self._bench.working():
            self._trial([change], [], jump=False)

    def sweep(
        self,
        name: str,
        values: Iterable[float],
        change: Change = NO_CHANGE,
        *,
        scale: bool = False,
        jump: bool = False,
    ) -> Sweep:
        """Make the `change`, then set `name` to each value, or with `scale` multiply it by each."""
        bench, values = self._bench, list(values)
        if not 0 < len(values) <= MOST_VALUES:
            raise InputError(f"A sweep takes 1 to {MOST_VALUES} values, and not {len(values)}.")
        with bench.working():
            swept = bench.members.changeable(name, self._plan([change]).held)
            first, trials = self._trial([change], swept, jump), {}
            start = first.stage.enter(bench.levels)
            for value in values:
                step = Change(scale={name: value}) if scale else Change(set={name: value})
                moves = self._plan([replace(step, hold=change.hold)]).moves
                trials[float(value)] = replace(first, moves=first.moves | moves)
                first.stage.goal(start, moves)  # A bad value is refused before any work.
            if both := set(swept) & set(first.moves):
                raise InputError(
                    f"{listing(sorted(both))} is both changed and swept. Keep one of the two."
                )
            centre = 1.0 if scale else first.stage.levels(start)[swept].mean()
            return sweeps.sweep(bench, first, name, trials, centre)

    def decompose(
        self,
        causes: Mapping[str, Change] | None = None,
        change: Change | None = None,
        *,
        channels: Mapping[str, Hold] | None = None,
        shapley: bool = True,
        jump: bool = False,
    ) -> Decomposition:
        """Share an effect out, one cause at a time and by Shapley values.

        Args:
            causes: Changes by name, whose joint effect is shared out.
            change: One that is always made. Its effect with no cause at work is the part `direct`.
            channels: Causes that are variables by name, which are held when they are not at work.
            shapley: False needs n + 2 equilibria for n causes, and not 2ⁿ.
        """
        bench, causes, channels = self._bench, causes or {}, channels or {}
        names = _checked_causes([*causes, *channels], shapley)
        with bench.working():
            always = [change or NO_CHANGE]
            holding = [Change(hold=hold) for hold in channels.values()]
            moving = list(self._plan([*always, *causes.values(), *holding]).moves)
            trials = {}
            for some in decomposition.coalitions(names, shapley):
                changes = [each for name, each in causes.items() if name in some]
                changes += [Change(hold=x) for name, x in channels.items() if name not in some]
                trials[some] = self._trial([*always, *changes], moving, jump)
            found, notes = {}, list[str]()
            ends = bench.arrivals([[trial] for trial in trials.values()])
            for (some, trial), (end,) in zip(trials.items(), ends, strict=True):
                at_work = listing([name for name in names if name in some]) or "no cause"
                if end.cause:
                    failed = bench.result(trial, end)
                    message = f"With {at_work} at work: {failed.message}"
                    raise SolveError(replace(failed, message=message))
                found[some], remarks = compared = bench.compare(trial, end)
                notes += [f"With {at_work} at work: {each}" for each in end.jumps]
                notes += remarks[len(end.jumps) :]
            whole = _trusted(bench.result(trial, end, compared))
        shares = decomposition.parts(names, shapley, change is not None)
        totals, places = decomposition.tables(found, shares)
        return Decomposition(totals, places, whole, tuple(dict.fromkeys(notes)))

    def optimise(
        self,
        outcome: str,
        over: Mapping[str, Any],
        change: Change = NO_CHANGE,
        *,
        maximise: bool = True,
    ) -> Experiment:
        """Make the `change`, then choose parameters within `(lower, upper)` for the best outcome.

        `outcome` is a total's name, or `name.id`. The optimum is local, on the baseline's branch.
        """
        bench = self._bench
        known = [name if at is None else f"{name}.{at}" for name, at in bench.outcomes.keys]
        if outcome not in known:
            raise InputError(f"There is no outcome '{outcome}'. {suggestion(outcome, known)}")
        weights = filled(np.zeros(len(known)), np.array([known.index(outcome)]), np.ones(1))
        with bench.working():
            held = self._plan([change]).held
            bounds = {
                member: _checked_bounds(name, pair)
                for name, pair in flatten(over, "bounds").items()
                for member in bench.members.changeable(name, held)
            }
            if not bounds:
                raise InputError('Name a parameter to choose, as in over={"tax": (0, 1)}.')
            trial = self._trial([change], list(bounds), jump=False)
            stage, start = trial.stage, trial.stage.enter(bench.levels)
            columns = stage.names.get_indexer(list(bounds))
            lower, upper = (
                filled(start, stage.system.parameters, stage.goal(start, moves))[columns]
                for moves in (
                    {n: Move(0, pair[side]) for n, pair in bounds.items()} for side in (0, 1)
                )
            )
            aim = Aim(stage, -weights if maximise else weights, columns, lower, upper)
            result = self._finished(replace(trial, aim=aim))
            best = stage.measure(stage.enter(result.levels))[known.index(outcome)]
            return replace(result, objective=float(best))

    def _plan(self, changes: list[Change]) -> Plan:
        return self._bench.members.plan([*changes, self._always])

    def _trial(self, changes: list[Change], moving: list[str], jump: bool) -> Trial:
        plan = self._plan(changes)
        bench = self._bench
        stage = bench.stage_for(plan, moving)
        idle = [
            n for n, move in plan.moves.items() if move.offset == 0 == value_of(bench.members[n])
        ]
        if idle and not stage.has_slopes(stage.enter(bench.levels)):
            # A zero weight removes its term only as data, and these moves leave it zero.
            plan = plan._replace(moves={n: x for n, x in plan.moves.items() if n not in idle})
            stage = bench.stage_for(plan, moving, exactly=True)
        return Trial(stage, plan.moves, Rules(self._stable, jump))

    def _finished(self, trial: Trial) -> Experiment:
        return _trusted(self._bench.result(trial, trial.run(self._bench.levels)))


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


def _checked_causes(names: list[str], shapley: bool) -> list[str]:
    reserved = [decomposition.DIRECT, decomposition.INTERACTION, decomposition.TOTAL]
    if not names or len({*names, *reserved}) < len(names) + len(reserved):
        raise InputError(
            "A decomposition needs causes or channels, each with a name of its own other than "
            f"{listing(reserved)}."
        )
    if shapley and len(names) > MOST_SHAPLEY_CAUSES:
        raise InputError(
            f"Shapley values of {len(names)} causes need {2 ** len(names):,} equilibria. Group "
            f"them into {MOST_SHAPLEY_CAUSES} or fewer, or set shapley to false."
        )
    return names


def _checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = map(float, pair)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not -np.inf < lower < upper < np.inf:
        raise InputError(f"The bounds of '{name}' are {pair!r}. Give a lower and a higher number.")
    return lower, upper
