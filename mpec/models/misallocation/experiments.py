"""The paper's experiments, each a function of the economy, the paper's figures and a `Lab`.

A reform moves parameters of every place's frictions a step towards zero (section 5.1). It is
repeated without migration (section 5.2), and under other elasticities and fixed costs (Table 4).
"""

import logging
import math
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import root_scalar

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.estimation.estimator import estimate
from mpec.estimation.regression.regress import regress
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment
from mpec.models.misallocation.data import Paper
from mpec.models.misallocation.economy import TAXES, WEDGES, Economy, Frictions, taxes_of
from mpec.models.misallocation.equations import equilibrium_model
from mpec.models.misallocation.outcomes import distribution, experiment_outcomes, flow_notes
from mpec.study.lab import Lab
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
}
PARTS = {"both": WEDGES, "output": ("output",), "labour": ("labour",)}
KINDS, CLOSED = ("dispersion", "correlation"), "{} without migration"
# The secant search for a cut in the cost of migration, in the logarithm of that cost.
FIRST_TRY, CUT_TOLERANCE, MOST_TRIES = -0.1, 1e-7, 20
# What each case changes: of the economy, and of the model's given parameters.
CASES: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "baseline": ({}, {}),
    "congestion": ({}, {"congestion": -0.2}),
    "migration_elasticity": ({}, {"migration_elasticity": 1.5}),
    "substitution": ({"substitution": 5.0}, {}),
    "production_costs": ({"fixed_costs": "production"}, {}),
    "market_costs": ({"fixed_costs": "markets"}, {}),
}
WEALTH = "log_output_per_head"
SPREADS, LINKS = TAXES[::2], TAXES[1::2]
# The sets of regressors in panel (b) of Table 1: each tax alone, by kind, by wedge, and all.
EXPLAINING = [[x] for x in SPREADS + LINKS]
EXPLAINING += [SPREADS, LINKS, TAXES[:2], TAXES[2:], SPREADS + LINKS]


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
        frictions = {
            place: each._replace(**{name: self._moved(getattr(each, name)) for name in names})
            for place, each in economy.frictions.items()
        }
        sizes = [abs(getattr(each, name)) for each in economy.frictions.values() for name in names]
        short = sum(self._cut(size) > size for size in sizes)
        if short and wedges == WEDGES:
            self.notes.append(
                f"{short} of the {len(sizes)} {kind}s stop at zero, short of the step of "
                f"{self.step:g}. Elasticities still divide by the whole step."
            )
        return _with_frictions(economy, frictions)

    def sources(self, economy: Economy, source: str) -> list[str]:
        """Where the paper prints this reform's effects: nowhere, unless it is the paper's own."""
        if self == Reform():
            return ["table D.3" if economy.has_means else source]
        is_papers = self == Reform(PAPER_SHARE, proportional=True) and not economy.has_means
        return [f"{source} in proportion"] if is_papers else []

    def elasticities(self, result: Experiment) -> pd.Series:
        """The elasticities to a rise in the parameters, as in the paper. A gain is negative."""
        return -_headlines(result) / (100 * self.step)

    def _moved(self, value: float) -> float:
        return math.copysign(max(abs(value) - self._cut(value), 0), value)

    def _cut(self, value: float) -> float:
        return self.step * abs(value) if self.proportional else self.step


def _with_frictions(economy: Economy, frictions: dict[str, Frictions]) -> Change:
    return Change(data=equilibrium_model(replace(economy, frictions=frictions)))


def _baseline(lab: Lab, model: Model) -> Baseline:
    born = pd.Series(model.pyomo.initial_population.extract_values())
    lab.inputs.notes += flow_notes(model.pyomo)
    return lab.baseline(model, experiment_outcomes, partial(distribution, born))


def _without_migration(lab: Lab, model: Model, baseline: Baseline) -> Baseline:
    """The same economy with moving so dear that everyone stays where they began."""
    factor = NO_ODDS ** (-1 / model.pyomo.migration_elasticity.value)
    closed = baseline.run(Change(scale={"migration_cost": factor}), jump=lab.may_jump)
    with model.restored():
        closed.load(model)
        return _baseline(lab, model)


def _headlines(result: Experiment) -> pd.Series:
    """The percentage changes that the paper's tables show."""
    totals = pd.concat([result.totals["pct"].add_suffix("_pct"), result.summary["value"]])
    return totals[list(HEADLINES.values())].set_axis(list(HEADLINES))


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
    efficient = {place: Frictions(each.tail) for place, each in economy.frictions.items()}
    change = _with_frictions(economy, efficient)
    return _baseline(lab, lab.result.model).run(change, jump=lab.may_jump)


def _by_wedge(economy: Economy, paper: Paper, lab: Lab, kind: str) -> Bundle:
    reform, baseline = Reform.of(lab), _baseline(lab, lab.result.model)
    results = {
        part: baseline.run(reform.change(economy, kind, wedges), jump=lab.may_jump)
        for part, wedges in PARTS.items()
    }
    rows = {f"{kind} of {part}": reform.elasticities(result) for part, result in results.items()}
    sources = reform.sources(economy, "section 5.1")
    table = paper.beside(pd.DataFrame(rows).T.rename_axis("change"), *sources)
    title = "Elasticities" if reform.proportional else "Semi-elasticities"
    tables = {"elasticities": (f"{title}: a gain from the reform is negative", table)}
    return Bundle(results.pop("both"), results, tables)


def with_and_without_migration(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Less dispersion and less correlation, with and without migration: Table 3."""
    reform = Reform.of(lab)
    results = _both_ways(lab, lab.result.model, economy, reform)
    table = paper.beside(_effects(results), *reform.sources(economy, "table 3"))
    title = "Percentage changes, and by how many percent they grow without migration"
    return Bundle(results.pop(KINDS[0]), results, {"migration": (title, table)})


def _both_ways(lab: Lab, model: Model, economy: Economy, reform: Reform) -> dict[str, Experiment]:
    baseline = _baseline(lab, model)
    closed, results = _without_migration(lab, model, baseline), {}
    for kind in KINDS:
        change = reform.change(economy, kind)
        results[kind] = baseline.run(change, jump=lab.may_jump)
        results[CLOSED.format(kind)] = closed.run(change, jump=lab.may_jump)
    return results


def _effects(results: dict[str, Experiment]) -> pd.DataFrame:
    """The effects with and without migration, in rows such as "welfare, dispersion"."""
    rows = {}
    for name in ("welfare", "entry", "gini"):
        for kind in KINDS:
            moving, staying = (
                _headlines(results[case])[name] for case in (kind, CLOSED.format(kind))
            )
            rows[f"{name}, {kind}"] = moving, staying, 100 * (staying / moving - 1)
    columns = ["baseline", "no_migration", "growth"]
    return pd.DataFrame(rows, columns).T.rename_axis("outcome")


def cheaper_migration(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Cut the cost of migration until welfare gains as much as from less dispersion."""
    reform, baseline = Reform.of(lab), _baseline(lab, lab.result.model)
    reformed = baseline.run(reform.change(economy, "dispersion"), jump=lab.may_jump)
    gain = _headlines(reformed)["welfare"]

    @cache
    def at(log_factor: float) -> Experiment:
        change = Change(scale={"migration_cost": math.exp(log_factor)})
        return baseline.run(change, jump=lab.may_jump)

    def shortfall(log_factor: float) -> float:
        return _headlines(at(log_factor))["welfare"] - gain

    root = root_scalar(shortfall, x0=0.0, x1=FIRST_TRY, xtol=CUT_TOLERANCE, maxiter=MOST_TRIES)
    if not root.converged:
        raise InputError(
            f"No cost of migration was found that changes welfare by {gain:.3g}%. Lower "
            "options.step."
        )
    rows = {
        "cheaper migration": {"cut": -100 * math.expm1(root.root), **_headlines(at(root.root))},
        "less dispersion": {"cut": 0.0, **_headlines(reformed)},
    }
    table = pd.DataFrame(rows).T.rename_axis("policy")
    table = paper.beside(table, *reform.sources(economy, "section 5.2"))
    title = "The cut in the cost of migration, and the effects of both policies, in percent"
    return Bundle(at(root.root), {"less dispersion": reformed}, {"policies": (title, table)})


def robustness(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Calibrate again with ψ = −0.2, κ = 1.5, ε = 5 or fixed costs, and repeat Table 3: Table 4."""
    reform, cases, notes = Reform.of(lab), dict[str, Experiment](), []
    elasticities, growth = {}, {}
    for case in some_of(lab.inputs, "cases", CASES):
        log.info("The case %s", case)
        structure, parameters = CASES[case]
        other = replace(economy, **structure)
        model, gap = _recalibrated(lab.result.model, other, parameters)
        if gap > MOST_MOMENT_GAP:
            notes.append(f"{case}: the calibration misses the moments by {gap:.2%} on average.")
        results = _both_ways(lab, model, other, reform)
        cases |= {f"{case}, {name}": result for name, result in results.items()}
        elasticities[case] = {
            f"{name}_{kind}": reform.elasticities(results[kind])[name]
            for name in ("welfare", "entry", "flow_to_richest")
            for kind in KINDS
        }
        growth[case] = _effects(results)["growth"].rename(lambda name: name.replace(", ", "_"))

    def table(rows: dict[str, Any], source: str) -> pd.DataFrame:
        ours = pd.DataFrame(rows).T.rename_axis("case")
        return paper.beside(ours, *reform.sources(economy, source))

    tables = {
        "elasticities": ("To a rise in the frictions", table(elasticities, "table 4a")),
        "migration": (
            "Percent by which effects grow without migration",
            table(growth, "table 4b"),
        ),
    }
    return Bundle(cases=cases, tables=tables, notes=tuple(notes))


def _recalibrated(
    baseline: Model, economy: Economy, parameters: dict[str, float]
) -> tuple[Model, float]:
    """A model of `economy` with the baseline's moments, and its mean gap from them."""
    model = equilibrium_model(economy)
    for variable in model.pyomo.component_objects(pyo.Var):
        if (known := baseline.pyomo.component(variable.name)) is not None:
            variable.set_values(known.extract_values())
    model.set_parameters(parameters)
    targets = dict(zip(baseline.moments, evaluate(list(baseline.moments.values())), strict=True))
    return model, estimate(model, targets, weights="relative").mean_gap


def covariates(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Regress the frictions on what places are like, and output per head on the frictions."""
    traits, taxes = _traits(economy), taxes_of(economy.frictions)
    data, columns, notes = traits.join(taxes), dict[str, pd.Series](), list[str]()
    if (usable := len(data.dropna())) <= traits.shape[1] + 1:
        raise InputError(
            f"{lab.result.folder} has {usable} places with every measure of frictions, too few to "
            f"regress on {traits.shape[1]} traits. Estimate with more places."
        )
    for name in taxes:
        fit = regress(f"{name} ~ {' + '.join(traits)}", data)
        columns |= {name: fit.table["estimate"], f"{name}_std_error": fit.table["std_error"]}
        unexplained = (1 - fit.r_squared) * (fit.observations - 1)
        columns[name]["adjusted_r_squared"] = 1 - unexplained / (fit.observations - len(fit.table))
        notes += fit.notes
    slopes = pd.DataFrame(columns).reindex([*traits, "adjusted_r_squared"]).rename_axis("term")

    formulas = [" + ".join(names) for names in EXPLAINING]
    shares = {each: regress(f"{WEALTH} ~ {each}", data).r_squared for each in formulas}
    explained = pd.Series(shares).rename_axis("frictions").to_frame("r_squared")
    tables = {
        "covariates": ("Least squares, with robust errors", paper.beside(slopes, "table 1a")),
        "explained": ("Log output per head, explained", paper.beside(explained, "table 1b")),
    }
    return Bundle(tables=tables, notes=tuple(notes))


def _traits(economy: Economy) -> pd.DataFrame:
    """The traits that differ between places. Remoteness is the mean cost of reaching the others."""
    places, others = economy.places, len(economy.places) - 1
    traits = {
        WEALTH: np.log(places["output"] / places["population"]),
        "log_population": np.log(places["population"]),
        **places.filter(["industry_share", "labour_share"]),
        "remoteness": (economy.costs.sum() - 1) / others,
    }
    return pd.DataFrame({name: x for name, x in traits.items() if x.nunique() > 1})


EXPERIMENTS = {
    "less-dispersion": less_dispersion,
    "less-correlation": less_correlation,
    "smaller-means": smaller_means,
    "no-wedges": no_wedges,
    "migration": with_and_without_migration,
    "cheaper-migration": cheaper_migration,
    "robustness": robustness,
    "covariates": covariates,
}
