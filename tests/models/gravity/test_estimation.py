"""The gravity model on simulated trade, against pyfixest."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w

import mpec
from tests.models.gravity.reference import ppml


def test_zeros_are_kept_and_every_dropped_row_is_reported(command, flows, run, tmp_path):
    idle = (flows["importer"] == "C") & (flows["year"] == 2010)
    flows.loc[idle, "trade"] = 0
    flows.loc[[5, 40], "trade"], flows.loc[41, "distance"] = np.nan, np.nan
    flows = flows.drop(index=range(100, 130, 3)).reset_index(drop=True)  # Pairs with no row.
    said = command("estimate", run(flows), "--out", out := tmp_path / "out")

    idle = (flows["importer"] == "C") & (flows["year"] == 2010)
    kept = flows[~idle & (flows["exporter"] != flows["importer"])].dropna()
    assert "the importer C has only zeros in 2010" in said
    stretches = pd.read_csv(out / "dropped.csv")[["first_line", "last_line"]].to_numpy()
    lines = sorted(line for first, last in stretches for line in range(first, last + 1))
    assert lines == list(flows.index.difference(kept.index) + 2)
    fitted = pd.read_csv(out / "fitted/trade.csv")
    assert len(fitted) == len(kept)
    assert (fitted["data"] == 0).sum() == (kept["trade"] == 0).sum() > 10
    written = pd.read_csv(out / "parameters.csv", index_col="name").to_numpy()
    assert written == pytest.approx(ppml(kept, ["treaty"]), rel=1e-5)
    assert (np.abs(written[:, 0] - [-1, 0.5]) < 3 * written[:, 1]).all()
    command("audit", out)


def test_domestic_sales_add_a_border(flows, run):
    loaded = mpec.load_run(run(flows), overrides={"options.domestic": True})
    found = mpec.estimate_run(loaded).solution
    border = (flows["exporter"] != flows["importer"]).astype(float)
    expected = ppml(flows.assign(border=border), ["treaty", "border"])
    assert found.parameters.to_numpy() == pytest.approx(expected, rel=1e-5)


def test_the_units_of_trade_and_distance_do_not_matter(flows, run):
    first = mpec.estimate_run(mpec.load_run(run(flows))).solution.parameters
    scaled = flows.assign(trade=flows["trade"] * 1e9, distance=flows["distance"] * 1000)
    second = mpec.estimate_run(mpec.load_run(run(scaled))).solution.parameters
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


@pytest.mark.parametrize("fault", ["absorbed", "separated"])
def test_a_covariate_with_no_finite_estimate_is_named(flows, run, fault):
    marked = flows["exporter"] == "A" if fault == "absorbed" else flows["trade"] == 0
    with pytest.raises(mpec.SolveError, match="treaty"):
        mpec.estimate_run(mpec.load_run(run(flows.assign(treaty=marked.astype(int)))))


@pytest.mark.parametrize(("column", "value"), [("trade", -1), ("distance", 0), ("treaty", "yes")])
def test_an_impossible_cell_is_named(flows, run, column, value):
    flows[column] = flows[column].astype(object)
    flows.loc[7, column] = value
    with pytest.raises(mpec.InputError, match=f"trade.csv, line 9, column '{column}'"):
        mpec.estimate_run(mpec.load_run(run(flows)))


@pytest.mark.parametrize("domestic", [True, False])
def test_pair_effects_are_those_of_pyfixest(flows, run, tmp_path, domestic):
    ends = flows[["exporter", "importer"]]
    flows.loc[ends.isin(["A", "B"]).all(axis=1) & (ends.nunique(axis=1) == 2), "trade"] = 0
    flows = flows.assign(language=ends.isin(["C", "D", "E"]).all(axis=1).astype(int))
    flows = flows.drop(index=flows.index[5::7])  # Some pairs have fewer flows than others.
    given = {"pair_effects": True, "domestic": domestic, "covariates": ["language", "treaty"]}
    loaded = mpec.load_run(run(flows), overrides={f"options.{k}": x for k, x in given.items()})
    found = mpec.estimate_run(loaded, tmp_path / "out")
    assert "Pair effects absorb log_distance, language" in " ".join(found.notes)
    assert "their pair has only zeros" in " ".join(found.notes)
    kept = flows if domestic else flows.query("exporter != importer")
    expected = ppml(kept, ["treaty"], pair_effects=True)
    assert found.solution.parameters.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert mpec.audit_folder(tmp_path / "out").passed


def test_distances_by_direction_are_used_or_said_to_be_ignored(flows, run):
    uphill = np.where(flows["exporter"] < flows["importer"], 3, 1)
    flows = flows.assign(distance=flows["distance"] * uphill, trade=flows["trade"] / uphill)
    found = mpec.estimate_run(mpec.load_run(run(flows))).solution.parameters
    assert found.to_numpy() == pytest.approx(
        ppml(flows.query("exporter != importer"), ["treaty"]), rel=1e-5
    )
    paired = mpec.load_run(run(flows), overrides={"options.pair_effects": True})
    assert "differ by up to 200% between directions" in " ".join(mpec.solve_run(paired).notes)


def test_pair_effects_that_absorb_everything_are_refused(flows, run):
    loaded = mpec.load_run(run(flows.assign(treaty=1)), overrides={"options.pair_effects": True})
    with pytest.raises(mpec.InputError, match="absorb log_distance, treaty, which leaves nothing"):
        mpec.estimate_run(loaded)


def test_countries_that_trade_in_separate_groups_have_a_reference_each(flows, run):
    is_west = flows[["exporter", "importer"]].isin(list("ABCDEF"))
    flows = flows[is_west.nunique(axis=1) == 1].query("exporter != importer")
    found = mpec.estimate_run(mpec.load_run(run(flows))).solution
    assert found.parameters.to_numpy() == pytest.approx(ppml(flows, ["treaty"]), rel=1e-5)


def test_a_covariate_near_2000_has_the_same_coefficient(flows, run, tmp_path):
    first = mpec.estimate_run(mpec.load_run(run(flows))).solution.parameters
    loaded = mpec.load_run(run(flows.assign(treaty=flows["treaty"] + 2000)))
    second = mpec.estimate_run(loaded, tmp_path / "out").solution.parameters
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)
    assert mpec.audit_folder(tmp_path / "out").passed


def test_a_folder_from_before_covariates_were_centred_still_audits(flows, run, tmp_path):
    path, out = run(flows.assign(treaty=flows["treaty"] + 2)), tmp_path / "out"
    mpec.estimate_run(mpec.load_run(path, overrides={"options.centre": False}), out)
    stored = tomllib.loads((out / "inputs/run.toml").read_text("utf-8"))
    del stored["options"]["centre"]
    for options, passes in (({}, True), ({"centre": True}, False)):
        stored["options"] |= options
        (out / "inputs/run.toml").write_text(tomli_w.dumps(stored), "utf-8")
        assert mpec.audit_folder(out).passed == passes


def test_a_covariate_with_a_name_that_the_model_uses_is_refused(flows, run):
    path = run(flows.assign(years=flows["treaty"]))
    with pytest.raises(mpec.InputError, match="'years', which the model uses"):
        mpec.estimate_run(mpec.load_run(path, overrides={"options.covariates": ["years"]}))


def test_an_id_that_lost_its_zeros_in_one_column_is_refused(flows, run):
    flows["importer"] = flows["importer"].replace("007", "7")
    with pytest.raises(mpec.InputError, match="the exporter 007 and the importer 7"):
        mpec.estimate_run(mpec.load_run(run(flows)))


def test_pair_effects_leave_out_the_zeros_of_a_country_that_sells_only_at_home(flows, run):
    is_idle = (flows["exporter"] == "A") & (flows["importer"] != "A")
    options = {"options.pair_effects": True, "options.domestic": True}
    loaded = mpec.load_run(
        run(flows.assign(trade=flows["trade"].mask(is_idle, 0))), overrides=options
    )
    expected = ppml(flows[~is_idle], ["treaty"], pair_effects=True)
    assert mpec.estimate_run(loaded).solution.parameters.to_numpy() == pytest.approx(
        expected, rel=1e-5
    )
