"""Gravity's counterfactuals and their intervals, against NumPy by hand."""

import numpy as np
import pytest
from scipy.stats import norm

import mpec
from tests.models.gravity import reference

OUTCOMES = ["real_gdp", "exports", "price", "inward_resistance"]
MEMBERS = ["007", "A", "中国"]
TREATY = {"options.covariate": "treaty", "options.countries": MEMBERS}


def estimated(flows, run, out, **given):
    overrides = {"options.domestic": True} | {k.replace("__", "."): x for k, x in given.items()}
    mpec.estimate_run(mpec.load_run(run(flows), overrides=overrides), out, pool=mpec.Pool(1))
    return mpec.load_result(out)


def by_hand(flows, betas, name, value, year=-1, members=None, sigma=7, numeraire=None):
    """The percent changes of the full endowment equilibrium, and then of conditional exports."""
    flows = flows.assign(one=1.0, log_distance=np.log(flows["distance"]))
    flows = flows.assign(border=flows["exporter"] != flows["importer"])
    columns = {key: reference.matrices(flows, key) for key in ["one", "trade", *betas]}
    ease = columns["one"] * np.exp(sum(beta * columns[key] for key, beta in betas.items()))
    before = reference.fitted(columns["trade"], ease, "log_distance" not in betas)[year]
    countries = sorted(set(flows["exporter"]))
    is_member = np.isin(countries, members or countries)
    among = np.outer(is_member, is_member) & ~np.eye(len(countries), dtype=bool)
    change = np.exp(betas[name] * among * (value - columns[name][year]))
    numeraire = countries.index(numeraire) if numeraire else before.sum(axis=0).argmax()
    full = reference.full_endowment(before, change, sigma, numeraire)
    return np.column_stack([full, reference.conditional(before, change)])


def changes(found, end=""):
    full, conditional = (found.tables[f"places{x}.csv"].sort_index() for x in ("", "-conditional"))
    columns = [full[f"{name}_pct{end}"] for name in OUTCOMES]
    return np.column_stack([*columns, conditional[f"exports_pct{end}"]])


def assert_agrees(found, result, equilibrium):
    """In its values, and in its intervals by differences of the whole calculation."""
    betas = result.solution.parameter_values
    assert changes(found) == pytest.approx(equilibrium(betas), abs=1e-8)
    slopes = np.array(
        [
            equilibrium(betas | {name: beta + 1e-5}) - equilibrium(betas | {name: beta - 1e-5})
            for name, beta in betas.items()
        ]
    )
    variance = np.einsum("kij,kl,lij->ij", slopes / 2e-5, result.covariance, slopes / 2e-5)
    widths = changes(found, "_upper") - changes(found)
    assert widths == pytest.approx(norm.ppf(0.975) * np.sqrt(variance), rel=1e-4, abs=1e-5)


def test_removing_borders(command, flows, run, tmp_path):
    flows["trade"] *= np.where(flows["exporter"] == flows["importer"], 3, 1)
    flows = flows.drop(index=range(30, 48, 3))  # Pairs with no row stay closed.
    result = estimated(flows, run, tmp_path / "out")
    found = mpec.run_experiment(result.folder, "no-borders", out := tmp_path / "open")
    assert_agrees(found, result, lambda betas: by_hand(flows, betas, "border", 0))
    command("audit", out)


def test_a_new_agreement_with_pair_effects_backed_out_again(flows, run, tmp_path):
    result = estimated(flows, run, tmp_path / "out", options__pair_effects=True)
    given = {"in_force": True, "year": 2000, "sigma": 4, "reference": "B"}
    overrides = TREATY | {f"options.{key}": value for key, value in given.items()}
    found = mpec.run_experiment(result.folder, "agreement", overrides=overrides)
    settings = {"year": 0, "members": MEMBERS, "sigma": 4, "numeraire": "B"}
    assert_agrees(found, result, lambda b: by_hand(flows, b, "treaty", 1, **settings))


def test_the_bootstrap_redoes_the_experiment_at_each_draw(flows, run, tmp_path):
    result = estimated(flows, run, tmp_path / "out", estimation__bootstrap=4)
    overrides = TREATY | {"intervals": "bootstrap"}
    found = mpec.run_experiment(result.folder, "agreement", overrides=overrides, pool=mpec.Pool(1))
    draws = result.bootstrap.draws[list(result.solution.parameter_values)].to_dict("records")
    each = [by_hand(flows, betas, "treaty", 0, members=MEMBERS) for betas in draws]
    assert changes(found, "_lower") == pytest.approx(np.quantile(each, 0.025, axis=0), abs=1e-7)


def test_an_experiment_that_makes_no_sense_is_refused(flows, run, tmp_path):
    flows.loc[(flows["exporter"] == "A") | (flows["importer"] == "A"), "treaty"] = 0
    flows = flows.query("not (exporter == importer == 'C' and year == 2000)")
    folder = estimated(flows, run, tmp_path / "out", options__pair_effects=True).folder
    for given, message in [
        ({"covariate": "border"}, "Pair effects absorb it"),
        ({"covariate": "treatty"}, "which has no coefficient"),
        ({"countries": ["A", "Z"]}, "There is no 'Z' in 2010"),
        ({"countries": ["A", "B"]}, "changes nothing"),
        ({"year": 2000}, "in 2000 there is none for C"),
        ({"year": 1990}, "options.year is '1990'"),
        ({"sigma": 1}, "options.sigma is 1"),
        ({"reference": "Z"}, "options.reference is 'Z'"),
    ]:
        overrides = TREATY | {f"options.{key}": value for key, value in given.items()}
        with pytest.raises(mpec.InputError, match=message):
            mpec.run_experiment(folder, "agreement", overrides=overrides)


def test_the_last_year_is_the_latest_and_not_the_last_as_text(flows, run, tmp_path):
    estimated(flows.replace({"year": {2000: 9, 2010: 10}}), run, tmp_path / "out")
    assert "This is 10," in " ".join(mpec.run_experiment(tmp_path / "out", "no-borders").notes)
