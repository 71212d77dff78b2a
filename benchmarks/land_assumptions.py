"""How the gain from removing land wedges depends on what Fei (2020) does not print.

python -m benchmarks.land_assumptions

Each case is solved at the true parameters, so no sampling error of an estimate is in it.
"""

import pandas as pd

import mpec
from mpec.models.land import outcomes, read_sources
from mpec.models.land.equations import equilibrium, inversions
from mpec.models.land.experiments import NO_LAND_WEDGES

OPTIONS = [
    {},
    {"wedge_correlation": 0.0},
    {"wedge_correlation": 0.8},
    {"match_spread": 0.3},
    {"match_spread": 0.8},
    {"wage_elasticity": 0.3},
    {"largest_city": 30.0},
    {"classes": 24},
]
PARAMETERS = [{"land_on_size": 0.3}]
SHOWN = ["welfare_q1_pct", "welfare_q5_pct", "theil_baseline", "theil_pct", "people_in_top_10"]


def effects(options: dict[str, float], parameters: dict[str, float]) -> pd.Series:
    # The firms give only the sectors' spending shares, but some cases leave large cities few.
    options = options | {"sample_factor": 3.0}
    run = mpec.load_run("land", overrides={f"options.{name}": x for name, x in options.items()})
    run.settings.tables.pop("printed_regressions")
    sources = read_sources(mpec.Inputs(run))
    assert sources.truth is not None
    economy, truth = sources.survey.economy, sources.truth.assign(**parameters)
    m = equilibrium(economy, 16)
    m.goods_market.deactivate()
    model = mpec.Model(
        m, parameters=map(m.component, truth), checks=[m.goods_market], inversions=inversions(m)
    )
    mpec.solve(model, truth.to_dict())
    measured = outcomes.place_outcomes(m) | outcomes.national_outcomes(m, economy)
    baseline = mpec.Baseline(model, measured, summary=outcomes.distribution)
    found = baseline.run(mpec.Change(set=NO_LAND_WEDGES))
    totals = found.totals["pct"][["national_welfare", "productivity"]]
    return pd.concat([totals, found.summary["value"][SHOWN]])


def main() -> None:
    for options, parameters in [*((x, {}) for x in OPTIONS), *(({}, x) for x in PARAMETERS)]:
        print(options | parameters, effects(options, parameters).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
