"""A user's own tables: every command, the applications, gaps in the data, and bad input."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.skills.reference import INDUSTRIES, columns, country, wide

REGIONS, FIRMS = country()


def ols(y, *x):
    design = np.column_stack([*x, np.ones(len(y))])
    coefficients = np.linalg.lstsq(design, y)[0]
    return coefficients, y - design @ coefficients


@pytest.fixture(scope="module")
def folder(saved, command):
    firms = FIRMS.assign(hired_interns=1)
    firms.loc[[8, 9], "hired_high"] = 0
    firms.loc[10, ["hired_low", "hired_high"]] = 0
    firms.loc[0, "hired_middle"], firms.loc[1, "hired_middle"] = 3, np.nan
    firms.loc[20, "hired_low"], firms.loc[21, "revenue"] = np.nan, np.nan
    firms.loc[22, "capital"] = 0
    regions = REGIONS.assign(lon=100 + REGIONS.index, lat=30 + REGIONS["port"])
    options = {"outcomes": ["true_productivity"], "location_controls": ["port"], "draws": 20}
    run = saved(options, regions=regions, firms=firms)
    command("estimate", run.path, "--out", out := run.path.with_name("out"))
    return out


def read(folder, name, keys=None):
    return pd.read_csv(folder / f"{name}.csv", dtype={"region": str, "id": str}, index_col=keys)


def test_every_gap_is_handled_and_reported(folder):
    notes = " ".join(json.loads((folder / "result.json").read_text())["notes"])
    assert "The type middle is absent from 000." in notes
    assert "3 of 93 firms hire none of a type that their region has (8, 9, 10)" in notes
    assert "1 of 93 firms hire a type that their region lacks (0)" in notes
    assert "1 of 93 firms hire fewer than two types (10)" in notes
    assert "leave out hired_interns of the table of firms" in notes
    assert sorted(read(folder, "dropped")["first_line"]) == [22, 23, 24]
    assert len(read(folder, "fitted/hiring")) == 3 * 93 - 8 - 2 - 3
    assert list(read(folder, "places", "id")["wage.middle"].isna()) == [True] + [False] * 11
    for table in ("parameters", "two_stage"):
        found = read(folder, table, "name").loc[[f"technology.{name}" for name in INDUSTRIES]]
        misses = found["estimate"] - [each.theta for each in INDUSTRIES.values()]
        assert (misses.abs() < 3 * found["std_error"]).all()


def test_the_applications_are_plain_regressions(folder):
    found = read(folder, "productivity", "firm")
    firms = FIRMS.loc[found.index]
    wood = firms[firms["industry"] == "Wood"]
    logs = np.log(wood[["revenue", "employment", "capital", "materials"]]).to_numpy().T
    elasticities, residuals = ols(*logs)
    measures = read(folder, "labour_measures", ["industry", "measure"]).drop(columns="note")
    assert list(measures.loc["Wood", "employment"]) == pytest.approx(elasticities[:3])
    assert list(found["productivity_employment"][wood.index]) == pytest.approx(residuals)

    each = np.log(wood.groupby("region")["revenue"].sum().to_numpy() / REGIONS["population"])
    slopes, _ = ols(each, np.log(read(folder, "places")["unit_cost.Wood"]), REGIONS["port"])
    location = read(folder, "location", ["industry", "term"])["estimate"]["Wood"]
    assert location.to_dict() == pytest.approx({"log_cost": slopes[0], "port": slopes[1]})

    effects = pd.get_dummies(firms[["region", "industry"]], drop_first=True, dtype=float)
    slope = ols(firms["true_productivity"], found["productivity_unit_cost"], effects)[0][0]
    performance = read(folder, "performance", "measure")["estimate"]
    assert performance["unit_cost"] == pytest.approx(slope)


def test_a_firm_that_is_left_out_does_not_lower_its_regions_total(folder):
    # Firms 20 to 22 are in one region, whose total is unknown because one has no revenue.
    totals = FIRMS[FIRMS["industry"] != "Wood"].groupby("region")["revenue"].sum().to_numpy()
    cost = np.log(read(folder, "places")["unit_cost.Iron, Steel"])
    known = REGIONS["id"] != FIRMS.loc[21, "region"]
    slopes, _ = ols(
        *(x[known] for x in (np.log(totals / REGIONS["population"]), cost, REGIONS.port))
    )
    found = read(folder, "location", ["industry", "term"]).loc["Iron, Steel", "log_cost"]
    assert (found["estimate"], found["observations"]) == pytest.approx((slopes[0], 11))


def test_a_type_that_an_industry_never_hires_is_named(built):
    firms = FIRMS.assign(hired_high=FIRMS["hired_high"] * (FIRMS["industry"] != "Wood"))
    with pytest.raises(mpec.InputError, match=r"of Wood: no firm hires the type high .*\. Merge"):
        built(regions=REGIONS, firms=firms)


def test_productivity_is_output_over_inputs_with_labour_as_the_wage_bill_over_its_cost(folder):
    found = read(folder, "productivity", "firm").query("industry == 'Wood'")
    logs = np.log(FIRMS.loc[found.index, ["revenue", "materials", "capital"]])
    cost = read(folder, "places", "id")["unit_cost.Wood"][found["region"]].to_numpy()
    logs["labour"] = logs["revenue"] - np.log(cost)
    alpha = read(folder, "parameters", "name")["estimate"]
    inputs = ("materials", "capital", "labour")
    residual = logs["revenue"] - sum(alpha[f"{x}_elasticity.Wood"] * logs[x] for x in inputs)
    assert list(found["productivity_unit_cost"]) == pytest.approx(residual - residual.mean())


def test_the_experiment_and_the_report_work(command, folder):
    command("experiment", folder, "education")
    places = read(folder / "experiments/education", "places", "id")
    scarcest = places.loc[REGIONS["id"][REGIONS["frequency_high"].idxmin()]]
    low, change, high = (scarcest[f"unit_cost.Wood_pct{end}"] for end in ("_lower", "", "_upper"))
    assert low < change < high < 0
    command("report", folder)
    page = (folder / "report.html").read_text()
    titles = ["The two estimators", "by region and industry", "Firms go where", "how firms fare"]
    assert all(each in page for each in [*titles, "Unit labour costs, in", "Two measures of log"])


def changed(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("regions", "frequency_low", np.nan),
        ("regions", "frequency_low", -0.1),
        ("regions", "wage_high", np.nan),
        ("regions", "wage_high", 0),
        ("regions", "population", 0),
        ("firms", "hired_low", -1),
        ("firms", "revenue", np.inf),
        ("firms", "employment", -1),
        ("firms", "region", "Atlantis"),
    ],
)
def test_an_impossible_cell_is_named(built, table, column, value):
    tables = {"regions": REGIONS, "firms": FIRMS}
    tables[table] = changed(tables[table], 3, column, value)
    with pytest.raises(mpec.InputError, match=rf"{table}.csv, line 5 \(\d+\), column '{column}'"):
        built(**tables)


@pytest.mark.parametrize(("column", "value"), [("match_tail", 1), ("technology", 9)])
def test_an_impossible_industry_is_named(built, industries, column, value):
    with pytest.raises(mpec.InputError, match=rf"line 3 \(Wood\), column '{column}'"):
        built(regions=REGIONS, industries=changed(industries, 1, column, value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": "heads"}, "shares cannot be 'heads'. Choose from: workers, wage_bill"),
        ({"industries": ["Wod"]}, "Did you mean 'Wood'"),
        ({"firm_controls": ["region"]}, "region is a label"),
        ({"trade_elasticity": -1}, "options.trade_elasticity is -1"),
        ({"draws": 1}, "options.draws is 1"),
        ({"simulation": {"seed": 1}}, "one, and only one"),
    ],
)
def test_a_bad_option_is_named(built, options, message):
    with pytest.raises(mpec.InputError, match=message):
        built(options, regions=REGIONS, firms=FIRMS)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"region": 5}, "Did you mean 'regions'"),
        ({"firms": 0}, "options.simulation: 'firms' is 0, but should be greater"),
        ({"technology": 4}, "hire every type only if"),
        ({"wages": [1, 2]}, "one entry for each type"),
    ],
)
def test_a_bad_simulation_is_named(built, design, message):
    with pytest.raises(mpec.InputError, match=message):
        built({"simulation": design})


def test_wages_that_only_follow_frequencies_do_not_determine_a_technology(built):
    wages = np.maximum(columns(REGIONS, "frequency"), 0.01) ** 0.4 * [1, 2, 3]
    with pytest.raises(mpec.InputError, match=r"determine frequency_coefficient.*wage_coefficient"):
        built(regions=REGIONS.assign(**wide(wage=wages)), firms=FIRMS)


def test_demand_that_slopes_up_is_refused_and_its_industry_can_be_left_out(built):
    firms, is_wood = FIRMS.copy(), FIRMS["industry"] == "Wood"
    for name in firms.filter(like="hired_"):
        firms.loc[is_wood & (firms[name] > 0), name] **= -1
    with pytest.raises(mpec.InputError, match="no two-stage estimate of Wood: the coefficients"):
        built(regions=REGIONS, firms=firms)
    study, _ = built({"industries": ["Iron, Steel"]}, regions=REGIONS, firms=firms)
    assert study.model.parameter_values()["technology"] == pytest.approx(0.8, abs=0.05)
