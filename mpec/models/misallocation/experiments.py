"""The paper's experiments, each a function of the economy, the paper's figures and a `Lab`.

A reform moves parameters of every place's frictions a step towards zero (section 5.1). It is
repeated without migration (section 5.2), and under other elasticities and fixed costs (Table 4).
The *dampening* by migration is the percentage by which an effect grows without it.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import newton

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model
from mpec.errors import InputError, SolveError
from mpec.estimation.carried import Carried
from mpec.estimation.estimator import estimate
from mpec.estimation.result import Estimate
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment, joint_statistics
from mpec.models.misallocation.data import Paper
from mpec.models.misallocation.economy import (
    DISCRETISATIONS,
    LEAST_FLOOR,
    STEEPEST_INDEX,
    WEDGES,
    Economy,
    Frictions,
)
from mpec.models.misallocation.equations import equilibrium_model
from mpec.models.misallocation.outcomes import distribution, experiment_outcomes, flow_notes
from mpec.models.misallocation.regressions import covariates
from mpec.study.lab import Lab
from mpec.study.parts.calibration import exact_start
from mpec.study.parts.comparison import beside_paper
from mpec.study.parts.options import some_of, within

log = logging.getLogger(__name__)

# The paper's reform, as a step and as a share.
PAPER_STEP, PAPER_SHARE = 0.01, 0.1
# A new calibration that misses its moments by more than this is noted.
MOST_MOMENT_GAP = 1e-6
# The odds of moving are multiplied by this to stop migration.
NO_ODDS = 1e-14
HEADLINES = {
    "welfare": "national_welfare_pct",
    "entry": "national_entrants_pct",
    "gini": "gini_pct",
    "flow_to_richest": "flow_to_richest_pct",
    "expected_utility": "national_expected_utility_pct",
}
PARTS = {"both": WEDGES, "output": ("output",), "labour": ("labour",)}
KINDS, CLOSED = ("dispersion", "correlation"), "{} without migration"
TABLE_3 = "Percentage changes, and by how many percent they grow without migration"
# The secant search for a cut in the cost of migration, in the logarithm of that cost.
FIRST_TRY, CUT_TOLERANCE, MOST_TRIES = -0.1, 1e-7, 20
SLOPE_STEP = 1e-3  # The slope at its end is measured over this.
# What each case changes: of the economy, and of the model's given parameters.
CASES: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "baseline": ({}, {}),
    "congestion": ({}, {"congestion": -0.2}),
    "migration_elasticity": ({}, {"migration_elasticity": 1.5}),
    "substitution": ({"substitution": 5.0}, {}),
    "production_costs": ({"fixed_costs": "production"}, {}),
    "market_costs": ({"fixed_costs": "markets"}, {}),
}
# Floors of the tail index. The paper says only that its own is above 1, so the last is our guess.
FLOORS = [1.2, 1.1, 1.02]
CHOICES: dict[str, dict[str, Any]] = {
    "their_grid": {"discretisation": "paper"},
    "low_floor": {"least_tail_index": FLOORS[-1]},
}
Results = dict[str, Experiment]
Cells = dict[tuple[str, str], Any]
Numbers = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Reform:
    """A move of parameters by `step`, or by that share of themselves, to no farther than zero."""

    step: float = PAPER_STEP
    proportional: bool = False
    notes: list[str] = field(default_factory=list, compare=False)

    @classmethod
    def of(cls, lab: Lab) -> "Reform":
        step = within(lab.inputs, "step", PAPER_STEP, 0)
        return cls(step, lab.inputs.option("proportional", False), lab.inputs.notes)

    def change(self, economy: Economy, kind: str, wedges: tuple[str, ...] = WEDGES) -> Change:
        """The change that moves each wedge's `"dispersion"`, `"correlation"` or `"mean"`."""
        names = [f"{wedge}_{kind}" for wedge in wedges]
        sizes = [abs(getattr(each, name)) for each in economy.frictions.values() for name in names]
        short = sum(self._cut(size) > size for size in sizes)
        if short and wedges == WEDGES:
            self.notes.append(
                f"{short} of the {len(sizes)} {kind}s stop at zero, short of the step of "
                f"{self.step:g}. Elasticities still divide by the whole step."
            )
        return _reformed(
            economy, lambda x: x._replace(**{n: self._moved(getattr(x, n)) for n in names})
        )

    def sources(self, economy: Economy, source: str) -> list[str]:
        """Where the paper prints this reform's effects: nowhere, unless it is the paper's own."""
        if self == Reform():
            return ["table D.3" if economy.has_means else source]
        is_papers = self == Reform(PAPER_SHARE, proportional=True) and not economy.has_means
        return [f"{source} in proportion"] if is_papers else []

    def elasticities(self, found: Numbers) -> Cells:
        """By case and outcome, to a rise in the parameters as in the paper. A gain is negative."""
        return {
            (case, name): -found[case][total] / (100 * self.step)
            for case, (name, total) in product(found, HEADLINES.items())
        }

    def _moved(self, value: float) -> float:
        return math.copysign(max(abs(value) - self._cut(value), 0), value)

    def _cut(self, value: float) -> float:
        return self.step * abs(value) if self.proportional else self.step


def _reformed(economy: Economy, reform: Callable[[Frictions], Frictions]) -> Change:
    return Change(data=equilibrium_model(replace(economy, reform=reform)))


def _baseline(lab: Lab, model: Model | None = None, covariance: Any = None) -> Baseline:
    m = (model := model or lab.result.model).pyomo
    lab.inputs.notes += flow_notes(m)
    summary = partial(distribution, np.array([*m.initial_population.values()]))
    return lab.baseline(model, experiment_outcomes, summary, covariance=covariance)


def _by_column(statistics: pd.DataFrame, rows: str) -> pd.DataFrame:
    """Statistics by row and column as a table, with `X_lower` and `X_upper` after each X."""
    columns = {
        name if end == "value" else f"{name}_{end}": statistics[end].xs(name, level=-1)
        for name, end in product(statistics.index.unique(-1), statistics)
    }
    return pd.DataFrame(columns).rename_axis(rows)


def less_dispersion(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Lower the standard deviations of the log wedges by a step, together and one at a time."""
    return _by_wedge(economy, paper, lab, "dispersion")


def less_correlation(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Move the wedges' correlations with productivity a step towards zero."""
    return _by_wedge(economy, paper, lab, "correlation")


def smaller_means(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Move the means of the log wedges a step towards zero, if they were estimated."""
    if not economy.has_means:
        raise InputError(
            f"In {lab.result.folder} the log wedges have a mean of zero already. Estimate with "
            "--set options.means=true."
        )
    return _by_wedge(economy, paper, lab, "mean")


def no_wedges(economy: Economy, paper: Paper, lab: Lab) -> Experiment:
    """Remove every wedge."""
    change = _reformed(economy, lambda frictions: Frictions(frictions.tail))
    return _baseline(lab).run(change, jump=lab.may_jump)


def _by_wedge(economy: Economy, paper: Paper, lab: Lab, kind: str) -> Bundle:
    reform, baseline = Reform.of(lab), _baseline(lab)
    results = {
        part: baseline.run(reform.change(economy, kind, wedges), jump=lab.may_jump)
        for part, wedges in PARTS.items()
    }
    table = _by_column(joint_statistics(results, reform.elasticities), "change")
    table = paper.beside(
        table.add_prefix(f"{kind} of ", 0), *reform.sources(economy, "section 5.1")
    )
    title = "Elasticities" if reform.proportional else "Semi-elasticities"
    tables = {"elasticities": (f"{title}: a gain from the reform is negative", table)}
    return Bundle(results.pop("both"), results, tables)


def with_and_without_migration(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Less dispersion and less correlation, with and without migration: Table 3."""
    results = _both_ways(economy, lab)
    table = _table_3(economy, paper, lab, results)
    return Bundle(results.pop(KINDS[0]), results, {"migration": (TABLE_3, table)})


def _both_ways(economy: Economy, lab: Lab, fit: Estimate | None = None) -> Results:
    """The reforms on the lab's baseline or on another `fit`, and again where nobody can move."""
    model = fit.local.system.model if fit else lab.result.model
    baseline, reform = _baseline(lab, model, fit and fit.covariance), Reform.of(lab)
    factor = NO_ODDS ** (-1 / model.pyomo.migration_elasticity.value)
    _, closed = baseline.advance(Change(scale={"migration_cost": factor}), jump=lab.may_jump)
    results = {}
    for kind in KINDS:
        change = reform.change(economy, kind)
        results[kind] = baseline.run(change, jump=lab.may_jump)
        results[CLOSED.format(kind)] = closed.run(change, jump=lab.may_jump)
    return results


def _effects(found: Numbers) -> Cells:
    """The cells of Table 3, in rows such as "welfare, dispersion"."""
    cells = Cells()
    for name, kind in product(("welfare", "entry", "gini", "expected_utility"), KINDS):
        moving, staying = (found[case][HEADLINES[name]] for case in (kind, CLOSED.format(kind)))
        row = {"baseline": moving, "no_migration": staying, "growth": 100 * (staying / moving - 1)}
        cells |= {(f"{name}, {kind}", column): value for column, value in row.items()}
    return cells


def _table_3(economy: Economy, paper: Paper, lab: Lab, results: Results) -> pd.DataFrame:
    table = _by_column(joint_statistics(results, _effects), "outcome")
    return paper.beside(table, *Reform.of(lab).sources(economy, "table 3"))


def _variants(economy: Economy, lab: Lab) -> Callable[[dict[str, Any]], Results]:
    """Gives `_both_ways` under other options of the types, and runs each economy once."""

    @cache
    def run(*changed: tuple[str, Any]) -> Results:
        other, variant = replace(economy, **dict(changed)), lab.variant(dict(changed))
        lab.inputs.notes += other.notes()
        return _both_ways(other, variant)

    def under(options: dict[str, Any]) -> Results:
        other = replace(economy, **options)
        if other.discretisation == "matched" and other.bounded == economy.bounded:
            options = options | {"least_tail_index": economy.least_tail_index}  # Neither binds.
        return run(*sorted(x for x in options.items() if x[1] != getattr(economy, x[0])))

    return under


def dampening(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Table 3 under both discretisations, and several floors of the tail index."""
    floors, under = lab.inputs.option("floors", FLOORS), _variants(economy, lab)
    if not floors or not all(LEAST_FLOOR < floor < STEEPEST_INDEX for floor in floors):
        raise InputError(
            f"options.floors is {floors}. List numbers above {LEAST_FLOOR:g} and below "
            f"{STEEPEST_INDEX:g}."
        )
    keys, parts = ["discretisation", "least_tail_index"], {}
    for case in product(DISCRETISATIONS, floors):
        parts[case] = _table_3(economy, paper, lab, under(dict(zip(keys, case, strict=True))))
    table = pd.concat(parts, names=keys)
    return Bundle(under({})[KINDS[0]], tables={"dampening": (TABLE_3, table)})


def beside_the_paper(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Table 3 as printed, on the paper's grid with a low floor, and as this run stands."""
    under, name = _variants(economy, lab), ", ".join
    printed = paper.printed(*Reform.of(lab).sources(economy, "table 3"))

    def measure(options: dict[str, Any]) -> pd.DataFrame:
        return (found := joint_statistics(under(options), _effects)).set_axis(found.index.map(name))

    published = {name(cell): value for cell, value in printed.to_dict().items()}
    return Bundle(under({})[KINDS[0]], tables=beside_paper(published, CHOICES, measure))


def cheaper_migration(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Cut the cost of migration until welfare gains as much as from less dispersion."""
    reform, baseline, welfare = Reform.of(lab), _baseline(lab), HEADLINES["welfare"]
    reformed = baseline.run(reform.change(economy, "dispersion"), jump=lab.may_jump)
    gain = reformed.totals["pct"]["national_welfare"]

    @cache
    def at(log_factor: float) -> Experiment:
        change = Change(scale={"migration_cost": math.exp(log_factor)})
        return baseline.run(change, jump=lab.may_jump)

    def shortfall(log_factor: float) -> float:
        return at(log_factor).totals["pct"]["national_welfare"] - gain

    try:
        cut = newton(shortfall, 0.0, x1=FIRST_TRY, tol=CUT_TOLERANCE, maxiter=MOST_TRIES)
    except SolveError:  # A RuntimeError too, but no fault of the step.
        raise
    except (InputError, RuntimeError):  # The search has left the cost's bounds, or has not ended.
        raise InputError(
            f"No cost of migration was found that changes welfare by {gain:.3g}%. Lower "
            "options.step."
        ) from None

    def policies(found: Numbers) -> Cells:
        """Other frictions would call for another cut, which lies this `share` of the way on."""
        wanted, here, on = found.values()
        share = (wanted[welfare] - here[welfare]) / (on[welfare] - here[welfare])
        cheaper = {"cut": -100 * np.expm1(cut + share * SLOPE_STEP)}
        cheaper |= {name: here[x] + share * (on[x] - here[x]) for name, x in HEADLINES.items()}
        less = {"cut": np.zeros_like(share)} | {name: wanted[x] for name, x in HEADLINES.items()}
        rows = {"cheaper migration": cheaper, "less dispersion": less}
        return {(policy, name): x for policy, row in rows.items() for name, x in row.items()}

    results = {"wanted": reformed, "here": at(cut), "on": at(cut + SLOPE_STEP)}
    table = _by_column(joint_statistics(results, policies), "policy")
    table = paper.beside(table, *reform.sources(economy, "section 5.2"))
    title = "The cut in the cost of migration, and the effects of both policies, in percent"
    return Bundle(at(cut), {"less dispersion": reformed}, {"policies": (title, table)})


def robustness(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Calibrate again with ψ = −0.2, κ = 1.5, ε = 5 or fixed costs, and repeat Table 3: Table 4."""
    reform, cases, notes = Reform.of(lab), Results(), []
    elasticities, growth = Cells(), Cells()
    for case in some_of(lab.inputs, "cases", CASES):
        log.info("The case %s", case)
        structure, parameters = CASES[case]
        fit = _recalibrated(lab, other := replace(economy, **structure), parameters)
        if (gap := fit.mean_gap) > MOST_MOMENT_GAP:
            notes.append(f"{case}: the calibration misses the moments by {gap:.2%} on average.")
        results = _both_ways(other, lab, fit)
        cases |= {f"{case}, {name}": result for name, result in results.items()}
        found = joint_statistics(results, reform.elasticities)
        shown = product(("welfare", "entry", "flow_to_richest"), KINDS)
        elasticities |= {(case, f"{name}_{kind}"): found.loc[kind, name] for name, kind in shown}
        found = joint_statistics(results, _effects).xs("growth", level=1)
        growth |= {(case, str(name).replace(", ", "_")): row for name, row in found.iterrows()}

    def table(cells: Cells, source: str) -> pd.DataFrame:
        ours = _by_column(pd.DataFrame(cells).T, "case")
        return paper.beside(ours, *reform.sources(economy, source))

    tables = {
        "elasticities": ("To a rise in the frictions", table(elasticities, "table 4a")),
        "migration": ("Percent by which effects grow without migration", table(growth, "table 4b")),
    }
    return Bundle(cases=cases, tables=tables, notes=tuple(notes))


def _recalibrated(lab: Lab, economy: Economy, parameters: dict[str, float]) -> Estimate:
    """A model of `economy` fitted to the baseline's moments, with the frictions' errors."""
    baseline, model = lab.result.model, equilibrium_model(economy)
    for variable in model.pyomo.component_objects(pyo.Var):
        if (known := baseline.pyomo.component(variable.name)) is not None:
            variable.set_values(known.extract_values())
    model.set_parameters(parameters)
    targets = dict(zip(baseline.moments, evaluate(list(baseline.moments.values())), strict=True))
    exact_start(model, {}, targets)
    fit, carried = estimate(model, targets, weights="relative"), lab.result.subject.carried
    # A parameter that the case sets is no longer carried.
    if carried and (held := {x: y for x, y in carried.values.items() if x not in parameters}):
        return Carried(held, carried.covariance).correct(fit)
    return fit


EXPERIMENTS = {
    "less-dispersion": less_dispersion,
    "less-correlation": less_correlation,
    "smaller-means": smaller_means,
    "no-wedges": no_wedges,
    "migration": with_and_without_migration,
    "dampening": dampening,
    "paper": beside_the_paper,
    "cheaper-migration": cheaper_migration,
    "robustness": robustness,
    "covariates": covariates,
}
