"""The main results under other elasticities and with fixed costs: Table 4."""

import logging
from dataclasses import replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo

import mpec
from mpec.algebra import evaluate
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.experiments.migration import KINDS, both_ways, effects
from mpec.models.misallocation.experiments.reforms import Reform
from mpec.models.misallocation.model import equilibrium_model
from mpec.models.misallocation.paper import Paper
from mpec.study.parts.options import some_of

log = logging.getLogger(__name__)

# What each case changes: of the economy, and of the model's given parameters.
CASES: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "baseline": ({}, {}),
    "congestion": ({}, {"congestion": -0.2}),
    "migration_elasticity": ({}, {"migration_elasticity": 1.5}),
    "substitution": ({"substitution": 5.0}, {}),
    "production_costs": ({"fixed_costs": "production"}, {}),
    "market_costs": ({"fixed_costs": "markets"}, {}),
}


def robustness(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Calibrate again with ψ = −0.2, κ = 1.5, ε = 5 or fixed costs, and repeat Table 3: Table 4."""
    reform, cases, notes = Reform.of(lab), dict[str, mpec.Experiment](), []
    elasticities, growth = {}, {}
    for case in some_of(lab.inputs, "cases", CASES):
        log.info("The case %s", case)
        structure, parameters = CASES[case]
        other = replace(economy, **structure)
        model, gap = _recalibrated(lab.result.model, other, parameters)
        if gap > 1e-6:
            notes.append(f"{case}: the calibration misses the moments by {gap:.2%} on average.")
        results = both_ways(lab, model, other, reform)
        cases |= {f"{case}, {name}": result for name, result in results.items()}
        elasticities[case] = {
            f"{name}_{kind}": reform.elasticities(results[kind])[name]
            for name in ("welfare", "entry", "flow_to_richest")
            for kind in KINDS
        }
        growth[case] = effects(results)["growth"].rename(lambda name: name.replace(", ", "_"))

    def table(rows: dict[str, Any], source: str) -> pd.DataFrame:
        ours = pd.DataFrame(rows).T.rename_axis("case")
        return paper.beside(ours, *reform.sources(economy, source))

    tables = {
        "elasticities": ("To a rise in the frictions", table(elasticities, "table 4a")),
        "migration": ("Percent by which effects grow without migration", table(growth, "table 4b")),
    }
    return mpec.Bundle(cases=cases, tables=tables, notes=tuple(notes))


def _recalibrated(
    baseline: mpec.Model, economy: Economy, parameters: dict[str, float]
) -> tuple[mpec.Model, float]:
    """A model of `economy` with the baseline's moments, and its mean gap from them."""
    model = equilibrium_model(economy)
    for variable in model.pyomo.component_objects(pyo.Var):
        if (known := baseline.pyomo.component(variable.name)) is not None:
            variable.set_values(known.extract_values())
    model.set_parameters(parameters)
    targets = dict(zip(baseline.moments, evaluate(list(baseline.moments.values())), strict=True))
    return model, mpec.estimate(model, targets, weights="relative").mean_gap
