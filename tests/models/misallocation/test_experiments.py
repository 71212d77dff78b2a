"""Each experiment's table, against the separately written solver."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mpec
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.equations import equilibrium_model
from mpec.models.misallocation.outcomes import flow_notes
from tests.models.misallocation import reference
from tests.models.misallocation.economies import tables_of, uneven, written


@pytest.fixture(scope="module")
def economy():
    return uneven(7)


@pytest.fixture(scope="module")
def folder(economy, tmp_path_factory):
    options = {"mean_labour_share": float(economy.places["labour_share"].mean())}
    run = written(here := tmp_path_factory.mktemp("given"), options, **tables_of(economy))
    mpec.estimate_run(run, here / "out")
    return here / "out"


@pytest.fixture(scope="module")
def welfare(economy, folder):
    """The paper's national welfare, by the separately written solver."""
    model = mpec.load_result(folder).model
    columns = ["wage", "price_index", "spending", "entrants", "population"]
    start = pd.DataFrame({x: model.pyomo.component(x).extract_values() for x in columns})

    def of(change=lambda frictions: frictions, **parameters):
        frictions = {place: change(each) for place, each in economy.frictions.items()}
        other = Economy(economy.places, economy.costs, frictions)
        found = reference.equilibrium(other, model.parameter_values() | parameters, start)
        return found["welfare"] @ found["population"]

    return of


def table_of(folder, name, file, **options):
    overrides = {f"options.{key}": value for key, value in options.items()}
    out = folder / "experiments" / name
    mpec.run_experiment(folder, name, out, overrides=overrides, pool=mpec.Pool(1))
    return pd.read_csv(out / f"{file}.csv", index_col=0)


def moved(step, *names):
    def change(frictions):
        old = np.array([getattr(frictions, name) for name in names])
        new = np.sign(old) * np.maximum(np.abs(old) - step(np.abs(old)), 0)
        return frictions._replace(**dict(zip(names, new, strict=True)))

    return change


@pytest.mark.parametrize(
    ("name", "kind", "options", "step"),
    [
        (
            "less-dispersion",
            "dispersion",
            {"step": 0.1, "proportional": True},
            lambda x: x / 10,
        ),
        ("less-correlation", "correlation", {"step": 0.05}, lambda x: 0.05),
        ("smaller-means", "mean", {}, lambda x: 0.01),
    ],
)
def test_elasticities(economy, folder, welfare, name, kind, options, step):
    table = table_of(folder, name, "elasticities", **options)
    sizes = pd.DataFrame(economy.frictions.values())[[f"output_{kind}", f"labour_{kind}"]].abs()
    short = (sizes < step(sizes)).sum(axis=None)
    said = (folder / "experiments" / name / "result.json").read_text("utf-8")
    told = re.findall(rf"(\d+) of the 14 {kind}s stop at zero", said)
    assert told == ([str(short)] if short else [])
    parts = (["output", "labour"], ["output"], ["labour"])
    after = np.array([welfare(moved(step, *(f"{x}_{kind}" for x in p))) for p in parts])
    expected = (1 - after / welfare()) / options.get("step", 0.01)
    assert list(table["welfare"]) == pytest.approx(expected, rel=1e-6)


def test_table_4_with_and_without_migration(folder, welfare):
    cases = ["baseline", "production_costs"]
    growth = table_of(folder, "robustness", "migration", cases=cases)["welfare_dispersion"]
    less = moved(lambda x: 0.01, "output_dispersion", "labour_dispersion")
    moving, staying = (
        welfare(less, migration_cost=cost) / welfare(migration_cost=cost) - 1 for cost in (6.0, 1e9)
    )
    assert growth["baseline"] == pytest.approx(100 * (staying / moving - 1), rel=1e-5)
    table = pd.read_csv(folder / "experiments/robustness/elasticities.csv", index_col="case")
    without, with_costs = table["welfare_dispersion"]
    assert without == pytest.approx(-100 * moving) and 1e-4 < abs(with_costs / without - 1) < 0.2


def test_cheaper_migration_gains_as_much_as_less_dispersion(folder, welfare):
    cut = table_of(folder, "cheaper-migration", "policies")["cut"]["cheaper migration"]
    less = moved(lambda x: 0.01, "output_dispersion", "labour_dispersion")
    assert welfare(migration_cost=6 * (1 - cut / 100)) == pytest.approx(welfare(less))


@pytest.fixture(scope="module")
def regressions(folder):
    regions = pd.Series(["East + West"] * 2 + ["Others"] * 2 + ["Hill"] * 3, name="region")
    regions.rename("P{}".format).to_csv(path := folder.parent / "regions.csv", index_label="id")
    return mpec.run_experiment(folder, "covariates", overrides={"tables.regions": str(path)}).tables


def test_table_a2_is_the_regions_means_against_the_others(folder, regressions):
    spread = pd.read_csv(folder / "frictions.csv")["output_tax_spread"]
    due = (
        pd.Series({"East + West": spread[:2].mean(), "Hill": spread[4:].mean()})
        - spread[2:4].mean()
    )
    found = regressions["regions.csv"]["output_tax_spread"]
    assert found[:-1].to_dict() == pytest.approx(due.to_dict())


def test_table_d1_adds_the_controls_of_table_1_in_turn(folder, economy, regressions):
    table, places = regressions["controls.csv"], economy.places
    spread = pd.read_csv(folder / "frictions.csv")["labour_tax_spread"]
    alone = stats.linregress(np.log(places["output"] / places["population"]), spread)
    due = {
        "log_output_per_head": alone.slope,
        "adjusted_r_squared": 1 - (1 - alone.rvalue**2) * 6 / 5,
    }
    assert table["labour_tax_spread_1"].dropna().to_dict() == pytest.approx(due)
    # These places have no share of industry, which the third adds.
    assert [table[f"labour_tax_spread_{n}"].count() for n in (2, 4)] == [3, 4]
    whole = regressions["covariates.csv"]["labour_tax_spread"]
    assert list(table["labour_tax_spread_5"]) == pytest.approx(list(whole))


def test_table_d2_is_of_log_normal_taxes_with_and_without_their_means(economy, regressions):
    frictions, table = pd.DataFrame(economy.frictions.values()), regressions["means.csv"]
    sigma, scale = frictions["output_dispersion"], np.exp(frictions["output_mean"])
    kept, spread = stats.lognorm(sigma, scale=scale), stats.lognorm(sigma).std()
    for name, pair in {
        "spread": (spread, kept.std()),
        "mean": (kept.std(), 1 - kept.mean()),
    }.items():
        found = table.filter(like=f"output_tax_{name}").loc[["regressor", "constant"]]
        due, covariance = np.polyfit(*pair, 1, cov=True)
        assert found.to_numpy() == pytest.approx(np.column_stack([due, np.diag(covariance) ** 0.5]))


def test_table_1_is_least_squares_with_robust_errors(folder, economy, regressions):
    table, places = regressions["covariates.csv"], economy.places
    logs = np.log([places["output"] / places["population"], places["population"]])
    remoteness = (economy.costs.sum() - 1) / 6
    terms = np.column_stack([*logs, places["labour_share"], remoteness, np.ones(7)])
    spread = pd.read_csv(folder / "frictions.csv")["labour_tax_spread"].to_numpy()
    solver = np.linalg.pinv(terms)
    errors = np.sqrt(7 / 2 * solver**2 @ (spread - terms @ solver @ spread) ** 2)
    found = table[["labour_tax_spread", "labour_tax_spread_std_error"]].to_numpy()[:4]
    assert found == pytest.approx(np.column_stack([solver @ spread, errors])[:4])


def test_the_ginis_and_the_flow_to_the_richest_follow_from_the_places(folder):
    summary = table_of(folder, "no-wedges", "summary")["value"]
    places = pd.read_csv(folder / "experiments/no-wedges/places.csv")

    def gini_pct(name, weighted):
        ginis = []
        for when in ("_baseline", ""):
            x, people = places[name + when].to_numpy(), places["population" + when] ** weighted
            ginis.append(people @ np.abs(x[:, None] - x) @ people / (people @ x * people.sum()))
        return 100 * (ginis[1] / ginis[0] - 1)

    richest = places.nlargest(3, "real_wage_baseline").sum(numeric_only=True)
    expected = {
        "gini_pct": gini_pct("real_wage", False),
        "gini_by_people_pct": gini_pct("real_wage", True),
        "income_gini_pct": gini_pct("real_income", True),
        "people_of_richest_pct": 100 * (richest["population"] / richest["population_baseline"] - 1),
    }
    assert summary[list(expected)].to_dict() == pytest.approx(expected)


def test_a_slight_flow_to_the_richest_is_noted_unless_it_is_none(economy):
    model, noted = equilibrium_model(economy), []
    for cost in (2.0, 100.0, 1e9):
        mpec.solve(model, {"trade_cost": 1.2, "migration_cost": cost})
        noted.append(bool(flow_notes(model.pyomo)))
    assert noted == [False, True, False]


def test_a_case_may_set_a_parameter_that_the_baseline_carries(tmp_path):
    (tmp_path / "known.csv").write_text("name,estimate,std_error\nmigration_elasticity,2.5,0.3")
    carry = {"file": str(tmp_path / "known.csv"), "parameters": ["migration_elasticity"]}
    run = written(tmp_path, **tables_of(uneven(2)))
    mpec.solve_run(mpec.load_run(run.path, overrides={"carry.known": carry}), tmp_path / "out")
    overrides = {"options.cases": "migration_elasticity", "intervals": "none"}
    found = mpec.run_experiment(tmp_path / "out", "robustness", overrides=overrides)
    assert "frictions are taken as given" in " ".join(found.notes)
    with pytest.raises(mpec.InputError, match="the regressions need 6"):
        mpec.run_experiment(tmp_path / "out", "covariates")
