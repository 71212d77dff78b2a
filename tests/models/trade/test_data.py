import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpec
from mpec.models.trade.accounts import (
    Accounts,
    Adjustments,
    balanced,
    fitted_to_margins,
    imbalances,
)
from mpec.models.trade.data import Dataset
from tests.models.trade.worlds import REGIONS, SECTORS, VARIANTS, changed, long, tables, write_run

HOME = REGIONS[:3]
PARTS = ("flows", "tariff", "inputs", "value_added", "final_demand")


@pytest.fixture(scope="module")
def clean():
    found = tables(VARIANTS["tariffs and deficits"])
    return {
        name: found[name]
        for name in ("trade", "input_output", "production", "employment", "migration")
    }


@pytest.fixture
def given_tables(clean):
    return {name: table.copy() for name, table in clean.items()}


def read(folder, found, **options):
    return Dataset(mpec.Inputs(mpec.load_run(write_run(folder, found, **options))))


def accounts_of(folder, found, **options):
    return read(folder, found, **options).years[None].accounts


def assert_same(one, other):
    assert (one.regions, one.sectors) == (other.regions, other.sectors)
    for part in PARTS:
        assert getattr(one, part) == pytest.approx(getattr(other, part), abs=1e-10), part


def test_a_table_that_does_not_balance_says_where_and_by_how_much(given_tables, tmp_path, command):
    given_tables["production"].loc[4, "value_added"] += 0.25
    printed = command(
        "solve", write_run(tmp_path, given_tables), "--out", tmp_path / "out", status=2
    )
    assert "trade.csv does not balance in 1 of" in printed
    assert "in South, steel, sales are" in printed and "a gap of -0.25 (" in printed


def test_it_is_adjusted_or_kept_on_request(given_tables, clean, tmp_path):
    given_tables["production"].loc[4, "value_added"] += 0.25
    data = read(tmp_path, given_tables, balance="adjust")
    assert_same(data.years[None].accounts, accounts_of(tmp_path, clean))
    (entry,) = data.adjustments.table().itertuples()
    assert (entry.item, entry.region, entry.sector) == ("value added", "South", "steel")
    assert entry.before - entry.after == pytest.approx(0.25)
    gaps = read(tmp_path, given_tables, balance="keep").imbalances()
    assert gaps["gap"].to_dict() == pytest.approx({("supply", "South", "steel"): -0.25})


@given(st.integers(0, 10_000))
def test_any_accounts_are_balanced_and_every_change_is_recorded(seed):
    draw = np.random.default_rng(seed)
    flows = draw.uniform(-0.2, 1, (3, 3, 2)) * (draw.random((3, 3, 2)) < 0.7)
    before = Accounts(
        list("abc"), list("xy"), flows, 0 * flows, draw.random((3, 2, 2)), *draw.random((2, 3, 2))
    )
    after = balanced(before, adjustments := Adjustments())
    assert imbalances(after, 1e-12).empty
    assert all(getattr(after, part).min() >= 0 for part in PARTS)
    entries = adjustments.table()
    moved = sum(np.abs(getattr(after, part) - getattr(before, part)).sum() for part in PARTS)
    assert (entries["after"] - entries["before"]).abs().sum() == pytest.approx(moved)


def test_fitting_margins_keeps_the_odds_and_refuses_the_impossible():
    fitted = fitted_to_margins(np.array([[1.0, 2], [3, 4]]), np.array([5.0, 1]), np.array([2.0, 4]))
    assert [*fitted.sum(axis=1), *fitted.sum(axis=0)] == pytest.approx([5, 1, 2, 4])
    assert fitted[0, 0] * fitted[1, 1] / (fitted[0, 1] * fitted[1, 0]) == pytest.approx(4 / 6)
    assert fitted_to_margins(np.eye(2), np.array([5.0, 1]), np.array([2.0, 4])) is None


def test_groups_are_sums_and_still_balance(given_tables, clean, tmp_path):
    regions = dict(zip(REGIONS, ["Coast", "Coast", "West", "Abroad", "Abroad"], strict=True))
    sectors = dict(zip(SECTORS, ["goods", "goods", "care"], strict=True))
    given_tables["region_groups"] = pd.DataFrame(regions.items(), columns=["region", "group"])
    given_tables["sector_groups"] = pd.DataFrame(sectors.items(), columns=["sector", "group"])
    data = read(tmp_path, given_tables)
    found, labour = data.years[None].accounts, data.years[None].labour
    trade = clean["trade"].replace(regions | sectors).eval("gross = value * (1 + tariff)")
    sums = trade.groupby(["importer", "exporter", "sector"], sort=False).sum()
    assert (found.flows * (1 + found.tariff)).ravel() == pytest.approx(sums["gross"].to_numpy())
    assert found.flows[0, 2, 0] == pytest.approx(sums.loc[("Coast", "Abroad", "goods"), "value"])
    assert set(data.adjustments.table()["step"]) == {"aggregating"}
    employment = (
        clean["employment"].replace(regions).groupby("region", sort=False)["employment"].sum()
    )
    assert labour.workers == pytest.approx(employment.to_numpy())
    assert data.home == ["Coast", "West"]


def matrix(accounts):
    """Each user buys a good from the same sources, so the long form is all that is in it."""
    uses = np.concatenate([accounts.inputs, accounts.final_demand[..., None]], axis=2)
    columns = {
        f"{region}_{user}": accounts.trade_shares[n] * uses[n, :, k]
        for n, region in enumerate(accounts.regions)
        for k, user in enumerate([*SECTORS, "households"])
    }
    return long(columns | {"output": accounts.sales}, region=accounts.regions, sector=SECTORS)


def test_a_matrix_reads_as_the_long_tables_do(tmp_path):
    found = tables(VARIANTS["plain"])
    expected = accounts_of(tmp_path, {name: found[name] for name in ("trade", "input_output")})
    whole = matrix(expected)
    assert_same(accounts_of(tmp_path, {"table": whole}), expected)
    with pytest.raises(mpec.InputError, match="'Nort_food' begins with no region"):
        read(tmp_path, {"table": whole.rename(columns={"North_food": "Nort_food"})})
    whole.loc[1, "USA_care"] += 1
    with pytest.raises(mpec.InputError, match=r"in North, steel, sales are .* a gap of 1 "):
        read(tmp_path, {"table": whole})


@pytest.fixture(scope="module")
def split():
    """A world table with one China, and a table of China's regions in another currency."""
    found = tables(VARIANTS["plain"])
    trade, inputs = found["trade"].drop(columns="tariff"), found["input_output"]

    def summed(table, names, factor=1):
        keys = [name for name in table if name != "value"]
        return (factor * table.replace(names).groupby(keys, sort=False).sum()).reset_index()

    china, abroad = dict.fromkeys(HOME, "China"), dict.fromkeys(REGIONS[3:], "abroad")
    return found, {
        "trade": summed(trade, china),
        "input_output": summed(inputs, china),
        "regional_trade": summed(trade, abroad, 8).query("importer in @HOME or exporter in @HOME"),
        "regional_input_output": summed(inputs, {}, 8).query("region in @HOME"),
    }


def test_merging_restores_the_regions_within_the_world_tables_totals(split, tmp_path):
    found, parts = split
    truth = accounts_of(tmp_path, {name: found[name] for name in ("trade", "input_output")})
    data = read(tmp_path, parts, split="China")
    merged = data.years[None].accounts
    assert merged.regions == REGIONS and data.home == HOME
    for part in PARTS[2:]:
        assert getattr(merged, part) == pytest.approx(getattr(truth, part))
    for block in (np.s_[:3, :3], np.s_[3:, 3:]):
        assert merged.flows[block] == pytest.approx(truth.flows[block])
    for block, axis in [(b, a) for b in (np.s_[:3, 3:], np.s_[3:, :3]) for a in (0, 1)]:
        assert merged.flows[block].sum(axis) == pytest.approx(truth.flows[block].sum(axis))
    scaled = data.adjustments.table().query("step == 'merging' and item == 'flow'")
    assert len(scaled) == 45 and (scaled["before"] / scaled["after"]).to_numpy() == pytest.approx(8)


def test_regional_shares_are_fitted_to_the_countrys_totals(split, tmp_path):
    found, parts = split
    shares = (
        parts["regional_trade"].groupby(["importer", "exporter"], as_index=False)["value"].sum()
    )
    shares["share"] = shares.pop("value")
    shares["share"] /= shares.groupby("importer")["share"].transform("sum")
    world = {name: parts[name] for name in ("trade", "input_output")}
    nation = accounts_of(tmp_path, world)
    employment = found["employment"].head(3)
    merged = accounts_of(
        tmp_path, world | {"regional_trade": shares, "employment": employment}, split="China"
    )
    assert imbalances(merged, 1e-10).empty
    assert merged.flows[:3, 3:].sum(axis=0) == pytest.approx(nation.flows[0, 1:])
    assert merged.flows[3:, :3].sum(axis=1) == pytest.approx(nation.flows[1:, 0])
    part = employment["employment"] / employment["employment"].sum()
    assert merged.sales[:3] == pytest.approx(np.outer(part, nation.sales[0]))


@pytest.fixture(scope="module")
def later():
    """Whole tables of 2000, the trade of 2005 under other names and in halves, and its truth."""
    first = VARIANTS["plain"]
    before, after = tables(first), tables(changed(first, technology=first.technology[::-1]))
    names = {"USA": "US", "food": "farms", "steel": "metals"}
    half = after["trade"].assign(value=after["trade"]["value"] / 2).iloc[::-1]
    other = pd.concat([half, half.replace({"sector": {"care": "schools"} | names})])
    sectors = dict(zip(SECTORS, SECTORS, strict=True)) | {"schools": "care"}
    return after, {
        "trade": before["trade"].assign(year=2000),
        "input_output": before["input_output"].assign(year=2000),
        "other": other.replace({"USA": "US"}),
        "region_groups": pd.DataFrame({"region": [*REGIONS, "US"], "group": [*REGIONS, "USA"]}),
        "sector_groups": pd.DataFrame(
            (sectors | {"farms": "food", "metals": "steel"}).items(), columns=["sector", "group"]
        ),
    }


SOURCES = {"2005": {"trade": "other", "input_output": 2000}}


def test_a_year_joins_another_sources_trade_to_another_years_input_shares(later, tmp_path):
    truth, given = later
    data = read(tmp_path, given, sources=SOURCES | {"2050": {"input_output": 2000}})
    whole = {name: truth[name] for name in ("trade", "input_output")}
    assert_same(data.years["2005"].accounts, accounts_of(tmp_path, whole))
    notes = " ".join(data.substitutes())
    assert "options.sources.2050 is unused" in notes
    assert "table trade in 2000, and from other in 2005" in notes
    assert "The input shares of 2005 are those of 2000." in notes
    assert "Trade in 2005 is from the table other, and value added" in notes
    assert "The table other has no column year" in " ".join(data.inputs.notes)


@pytest.mark.parametrize(
    ("times", "tariff", "said"),
    [
        (1, 0.1, ""),
        (1000, 0.1, "The world's sales in 2005 and in 2000 differ by a factor of 1,019"),
        (1, 10, "The median of the tariffs of other is 10"),
        (1, 0, "The table other gives no tariffs, so 2005 has none"),
    ],
)
def test_a_source_in_another_unit_is_pointed_out(later, tmp_path, times, tariff, said):
    other = later[1]["other"]
    other = other.assign(
        value=times * other["value"], tariff=tariff * (other.importer != other.exporter)
    )
    doubts = read(tmp_path, later[1] | {"other": other}, sources=SOURCES).doubts()
    assert [each.split(".")[0].split(", which")[0] for each in doubts] == ([said] if said else [])


def test_a_source_that_does_not_fit_is_named(later, tmp_path):
    given = later[1]
    with pytest.raises(
        mpec.InputError, match=r"other\.csv and the world table has the regions USA"
    ):
        without = given["other"].query("importer != 'US' and exporter != 'US'")
        read(tmp_path, given | {"other": without}, sources=SOURCES)
    with pytest.raises(
        mpec.InputError, match=r"Set options\.sources\.2005\.input_output to one of 2000"
    ):
        read(tmp_path, given, sources={"2005": {"trade": "other"}})


def test_other_countries_have_their_workers_and_the_census_may_keep_the_nations(split, tmp_path):
    found, parts = split
    census = found["employment"].head(3)
    nations = pd.DataFrame({"region": ["USA", "China", "Canada"], "employment": [5.0, 30, 2]})
    groups = pd.DataFrame({"region": [*REGIONS, "Canada"], "group": [*REGIONS, "USA"]})
    given = parts | {"employment": census, "national_employment": nations, "region_groups": groups}
    own = census["employment"].to_numpy()
    for scaled, factor in ((False, 1), (True, 30 / own.sum())):
        labour = read(tmp_path, given, split="China", scale_census=scaled).years[None].labour
        assert labour.workers == pytest.approx([*(factor * own), 1, 7])
        assert list(labour.counted) == [True, True, True, False, True]
    given["national_employment"] = nations.replace("Canada", "North")
    with pytest.raises(mpec.InputError, match="North has no trade, or is in the table"):
        read(tmp_path, given, split="China")


def test_workers_that_are_missing_or_in_another_unit_are_pointed_out(later, tmp_path):
    given = {name: later[1][name] for name in ("trade", "input_output")}
    given["region_groups"] = pd.DataFrame({"region": REGIONS, "group": [*HOME, "Rest", "Rest"]})
    given["national_employment"] = pd.DataFrame({"region": ["USA"], "employment": 1e4})
    with pytest.raises(mpec.InputError, match="needs the table `employment` too"):
        read(tmp_path, given)
    given["employment"] = pd.DataFrame({"region": HOME, "employment": 1})
    data = read(tmp_path, given, census_years={"2001": 2000})
    unit, missing = data.doubts()
    assert "and in Rest differ by a factor" in unit
    assert "a row for Japan. Unless another name stands for it there, the group Rest" in missing
    assert "options.census_years.2001 is unused" in " ".join(data.substitutes())
    given["national_employment"] = pd.DataFrame(
        {"year": [2000, 1990], "region": ["USA", "Japan"], "employment": 1}
    )
    with pytest.raises(mpec.InputError, match=r"for region Japan in 2000\. Add a row\.$"):
        read(tmp_path, given)


def test_a_rest_of_the_world_has_the_workers_of_the_countries_with_no_trade(later, tmp_path):
    given = {name: later[1][name] for name in ("trade", "input_output")}
    groups = {"region": [*REGIONS, "Mexico"], "group": [*HOME, "Japan", "USA", "USA"]}
    given["region_groups"] = pd.DataFrame(groups)
    given["employment"] = pd.DataFrame({"region": HOME, "employment": 1})
    given["national_employment"] = pd.DataFrame({"region": ["Mexico"], "employment": 1})
    assert not list(read(tmp_path, given).doubts())


def test_workers_in_another_unit_in_one_year_are_pointed_out(later, tmp_path):
    given = {name: later[1][name] for name in ("trade", "input_output")}
    given["trade"] = pd.concat(given["trade"].assign(year=year) for year in (2000, 2005))
    given["input_output"] = given["input_output"].drop(columns="year", errors="ignore")
    rows = [(year, x, count) for year, count in ((2000, 1000), (2005, 1)) for x in HOME]
    given["employment"] = pd.DataFrame(rows, columns=["year", "region", "employment"])
    (doubt,) = read(tmp_path, given).doubts()
    assert "workers in 2000 and in 2005 differ by a factor of 1,000" in doubt


def test_the_order_of_rows_changes_nothing(given_tables, clean, tmp_path):
    for name in ("input_output", "production", "employment", "migration"):
        given_tables[name] = given_tables[name].sample(frac=1, random_state=0)
    one, other = (read(tmp_path, each).years[None] for each in (given_tables, clean))
    assert_same(one.accounts, other.accounts)
    assert one.labour.people == pytest.approx(other.labour.people)


def test_a_missing_row_is_a_zero_only_on_request(tmp_path):
    found = tables(VARIANTS["zeros"])
    whole = {name: found[name] for name in ("trade", "input_output")}
    sparse = {name: table.query("value > 0") for name, table in whole.items()}
    with pytest.raises(
        mpec.InputError, match=r"no tariff for importer North, exporter South, sector care \(26"
    ):
        read(tmp_path, sparse)
    assert accounts_of(tmp_path, sparse, absent_is_zero=True).flows == pytest.approx(
        accounts_of(tmp_path, whole).flows
    )


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "complaint"),
    [
        ("trade", 5, "value", None, r"trade.csv, line 7, column 'value': it is empty"),
        ("trade", 0, "tariff", 0.1, "does not tax its own goods"),
        ("trade", 9, "tariff", -1, "must be above -1"),
        ("input_output", 2, "input", "fod", "line 4, column 'input': 'fod' is none of food"),
        ("employment", 0, "employment", -1, "must be at least 0"),
        ("employment", 0, "employment", 1e-6, "more people move to North than"),
        ("employment", 4, "region", "Mars", "Mars has no trade"),
        ("migration", 0, "share", 0.1, "the shares from North add up to"),
    ],
)
def test_a_bad_cell_is_named(given_tables, tmp_path, table, row, column, value, complaint):
    given_tables[table].loc[row, column] = value
    with pytest.raises(mpec.InputError, match=complaint):
        read(tmp_path, given_tables)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"deficits": "balance"}, "Did you mean 'balanced'"),
        ({"years": [2002]}, "no column year"),
        ({"sources": {"2005": {"inputs": 2000}}}, "only the keys trade"),
        ({"home": ["Nord"]}, "options.home has Nord"),
        ({"housing_share": 1.0}, "from 0 to below 1"),
        ({"capital_share": 0.7, "land_share": 0.3}, "leave some to labour"),
        ({"income_elasticity": 1.2}, "no effect in Cobb-Douglas"),
    ],
)
def test_a_bad_option_is_named(clean, tmp_path, options, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.solve_run(mpec.load_run(write_run(tmp_path, clean, **options)))
