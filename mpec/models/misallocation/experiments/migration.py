"""How migration and frictions interact: section 5.2."""

import math
from functools import cache

import pandas as pd
from scipy.optimize import root_scalar

import mpec
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.experiments.reforms import (
    Reform,
    baseline_of,
    headlines,
    without_migration,
)
from mpec.models.misallocation.paper import Paper

KINDS, CLOSED = ("dispersion", "correlation"), "{} without migration"
# In the logarithm of the migration cost.
FIRST_TRY, TOLERANCE, MOST_TRIES = -0.1, 1e-7, 20


def with_and_without(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Less dispersion and less correlation, with and without migration: Table 3."""
    reform = Reform.of(lab)
    results = both_ways(lab, lab.result.model, economy, reform)
    table = paper.beside(effects(results), *reform.sources(economy, "table 3"))
    title = "Percentage changes, and by how many percent they grow without migration"
    return mpec.Bundle(results.pop(KINDS[0]), results, {"migration": (title, table)})


def both_ways(
    lab: mpec.Lab, model: mpec.Model, economy: Economy, reform: Reform
) -> dict[str, mpec.Experiment]:
    baseline = baseline_of(lab, model)
    closed, results = without_migration(lab, model, baseline), {}
    for kind in KINDS:
        change = reform.change(economy, kind)
        results[kind] = baseline.run(change, jump=lab.may_jump)
        results[CLOSED.format(kind)] = closed.run(change, jump=lab.may_jump)
    return results


def effects(results: dict[str, mpec.Experiment]) -> pd.DataFrame:
    """By outcome and kind of reform, as in "welfare, dispersion"."""
    rows = {}
    for name in ("welfare", "entry", "gini"):
        for kind in KINDS:
            moving, staying = (
                headlines(results[case])[name] for case in (kind, CLOSED.format(kind))
            )
            rows[f"{name}, {kind}"] = moving, staying, 100 * (staying / moving - 1)
    columns = ["baseline", "no_migration", "growth"]
    return pd.DataFrame(rows, columns).T.rename_axis("outcome")


def cheaper(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Cut the cost of migration until welfare gains as much as from less dispersion."""
    reform, baseline = Reform.of(lab), baseline_of(lab, lab.result.model)
    reformed = baseline.run(reform.change(economy, "dispersion"), jump=lab.may_jump)
    gain = headlines(reformed)["welfare"]

    @cache
    def at(log_factor: float) -> mpec.Experiment:
        change = mpec.Change(scale={"migration_cost": math.exp(log_factor)})
        return baseline.run(change, jump=lab.may_jump)

    def shortfall(log_factor: float) -> float:
        return headlines(at(log_factor))["welfare"] - gain

    root = root_scalar(shortfall, x0=0.0, x1=FIRST_TRY, xtol=TOLERANCE, maxiter=MOST_TRIES)
    if not root.converged:
        raise mpec.InputError(
            f"No cost of migration was found that changes welfare by {gain:.3g}%. Lower "
            "options.step."
        )
    rows = {
        "cheaper migration": {"cut": -100 * math.expm1(root.root), **headlines(at(root.root))},
        "less dispersion": {"cut": 0.0, **headlines(reformed)},
    }
    table = pd.DataFrame(rows).T.rename_axis("policy")
    table = paper.beside(table, *reform.sources(economy, "section 5.2"))
    title = "The cut in the cost of migration, and the effects of both policies, in percent"
    return mpec.Bundle(at(root.root), {"less dispersion": reformed}, {"policies": (title, table)})
