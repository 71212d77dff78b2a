"""The regressions of Table 6, with a simulated inflow as the instrument for the observed one.

The simulation knows only the initial populations and the costs between cities. It has no foreign
trade and no barriers, and its parameters are not estimates, so no observed flow shapes it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mpec import Bundle, InputError, Lab, SolveError, regress, solve
from mpec.models.cities.economy import Economy
from mpec.models.cities.experiments.observed import by_city
from mpec.models.cities.model import build
from mpec.models.cities.outcomes import outcomes

# The paper's footnote 20.
PARAMETERS = {
    "taste_scale": 0.003,
    "entry_cost": 2.0,
    "trade_cost": 1.5,
    "congestion_elasticity": 3.0,
    "congestion": 150.0,
}
MIGRATION_COSTS = {"migration_cost_before": 0.5, "migration_cost_after": 0.02}
TABLE, BEFORE, AFTER = "cities", "_before", "_after"
WEAK = 10.0


def migration_iv(economy: Economy, lab: Lab) -> Bundle:
    """Regress cities' growth on their inflows, with the model's inflows as the instrument."""
    observed = _observed(economy, lab) if lab.inputs.has(TABLE) else None
    places = pd.DataFrame({"instrument": _instrument(economy, lab), "remoteness": _remote(economy)})
    places = places.rename_axis("id")
    tables = {"places": ("The simulated inflow, as a change in log population", places)}
    if observed is None:
        note = (
            f"Only the instrument is computed. For the regressions, add --set tables.{TABLE}=FILE."
        )
        return Bundle(tables=tables, notes=(note,))
    table, notes = _regressions(*observed, places)
    title = "Changes in logs, regressed on the change in log population, with robust errors"
    inflow = table.xs("inflow", level="term").drop(columns=["p_value", "low", "high"])
    tables = {"inflow": (title, inflow), "regressions": ("Every coefficient", table)} | tables
    return Bundle(tables=tables, notes=notes)


def _instrument(economy: Economy, lab: Lab) -> pd.Series:
    values = {name: lab.inputs.option(name, value) for name, value in PARAMETERS.items()}
    costs = [lab.inputs.option(name, value) for name, value in MIGRATION_COSTS.items()]
    closed = replace(economy, world=None, numeraire=None)
    sizes = []
    with lab.run.blamed():
        model = build(closed, values)
        for cost in costs:
            model.set_parameters({"migration_cost": cost})
            try:
                solve(model)
            except SolveError as error:
                raise InputError(
                    f"the economy behind the instrument has no equilibrium to trust at a "
                    f"migration cost of {cost:g}. {error} Give it other `options`."
                ) from None
            sizes.append(outcomes(model, closed)["population"])
    return np.log(sizes[1] / sizes[0])


def _remote(economy: Economy) -> pd.Series:
    """The mean cost of reaching a person in another city."""
    count = len(economy.cities)
    others = economy.population.to_numpy()[:, None] * (1 - np.eye(count))
    costs = economy.cost_between()[:count, :count]
    return pd.Series((others * costs).sum(axis=0) / others.sum(axis=0), economy.cities)


def _observed(economy: Economy, lab: Lab) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The changes in logs, with `population` among them, and the logs of the controls."""
    names = [name.casefold() for name in lab.inputs.columns(TABLE)]
    changing = [name.removesuffix(AFTER) for name in names if name.endswith(AFTER)]
    changing = list(dict.fromkeys(["population", *changing]))
    initial = [name.removesuffix(BEFORE) for name in names if name.endswith(BEFORE)]
    controls = ["population", *(name for name in initial if name not in changing)]
    columns = [name + end for name in changing for end in (BEFORE, AFTER)]
    logs = np.log(by_city(economy, lab, TABLE, [*columns, *(x + BEFORE for x in controls[1:])]))
    if len(changing) < 2:
        raise InputError(
            f"{lab.run.path}: the table '{TABLE}' has no outcome. Give it two columns such as "
            f"firms{BEFORE} and firms{AFTER}."
        )
    changes = {name: logs[name + AFTER] - logs[name + BEFORE] for name in changing}
    levels = {f"log_initial_{name}": logs[name + BEFORE] for name in controls}
    return pd.DataFrame(changes), pd.DataFrame(levels)


def _regressions(
    changes: pd.DataFrame, controls: pd.DataFrame, places: pd.DataFrame
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    controls = controls.join(places["remoteness"])
    # A formula is run as code, so a user's headers stay out of it.
    terms = {f"control{number}": name for number, name in enumerate(controls)}
    rows = controls.set_axis(list(terms), axis=1).join(places["instrument"])
    rows["inflow"] = changes["population"]
    found, notes = {}, []
    for outcome in changes.columns.drop("population"):
        for kind, given in (("none", "1"), ("all", " + ".join(terms))):
            formulas = {"OLS": f"y ~ inflow + {given}", "IV": f"y ~ {given} | inflow ~ instrument"}
            for method, formula in formulas.items():
                fit = regress(formula, rows.assign(y=changes[outcome]))
                strength = np.nan if fit.first_stage_f is None else fit.first_stage_f
                table = fit.table.assign(cities=fit.observations, first_stage_f=strength)
                found[outcome, method, kind] = table.rename(terms | {"Intercept": "constant"})
                where = f"{outcome}, {'with' if kind == 'all' else 'without'} controls"
                notes += [f"{where}: {note}" for note in fit.notes]
                if strength < WEAK:
                    notes.append(
                        f"{where}: the instrument is weak, with an F of {strength:.3g}, so neither "
                        "the IV estimate nor its error can be trusted."
                    )
    names = ["outcome", "method", "controls"]
    return pd.concat(found, names=names), tuple(dict.fromkeys(notes))
