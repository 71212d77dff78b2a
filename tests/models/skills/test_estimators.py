"""Both estimators, on tables that the NumPy reference makes."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import mpec
from mpec.equilibrium.system import System
from mpec.models.skills.data import Options, Regions, firms_of
from mpec.models.skills.estimation import TwoStage
from mpec.models.skills.moments import equilibrium_with_firms
from tests.algebra.differences import central_difference
from tests.models.skills import reference
from tests.models.skills.reference import INDUSTRIES, TYPES, columns, country

CONTROLS = {"firm_controls": ["urban"], "region_controls": ["permits"]}
HEADLINE = ["technology", "match_tail", "labour_elasticity"]


def wood(**design):
    regions, firms = country(**design)
    return regions, firms[firms["industry"] == "Wood"].reset_index(drop=True)


def two_stage(regions, table, **chosen):
    firms, options = firms_of(table, Regions(regions.set_index("id"))), Options(**chosen)
    return TwoStage(equilibrium_with_firms(firms, options), firms, "Wood", options)


def truth(name):
    x = INDUSTRIES[name]
    values = {"technology": x.theta, "match_tail": x.k, "labour_elasticity": x.labour}
    values |= {"materials_elasticity": reference.MATERIALS, "capital_elasticity": reference.CAPITAL}
    values = {f"{key}.{name}": value for key, value in values.items()}
    for n, each in enumerate(TYPES):
        values[f"skill_effect.{name},permits,{each}"] = reference.PERMITS[n]
        if each != TYPES[-1]:
            values[f"human_capital.{name},{each}"] = x.m[n]
            values[f"skill_effect.{name},urban,{each}"] = reference.URBAN[n]
    return pd.Series(values)


@pytest.mark.parametrize("shares", ["workers", "wage_bill"])
def test_exact_data_give_the_truth_from_far_away(built, shares):
    regions, firms = country(noise=0, controls=True, shares=shares)
    study, _ = built(CONTROLS | {"shares": shares, "draws": 0}, regions=regions, firms=firms)
    expected = pd.concat([truth(name) for name in INDUSTRIES])
    staged = pd.Series(study.model.parameter_values())[expected.index]
    assert staged.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    far = {"technology": 1, "match_tail": 2, "human_capital": 1, "skill_effect": 0}
    joint = mpec.estimate(study.model, likelihood=study.likelihood, start=far).parameters
    assert joint["estimate"][expected.index].to_numpy() == pytest.approx(staged, abs=1e-6)


@pytest.mark.parametrize("clusters", ["region", "firm"])
def test_the_two_stages_and_their_errors_are_the_references(clusters):
    regions, firms = wood(firms=2)
    firms.loc[[5, 9], "hired_low"] = 0
    found = two_stage(regions, firms, clusters=clusters).table().loc[HEADLINE]
    cluster, labels = pd.factorize(firms["region" if clusters == "region" else "id"])
    count = len(labels)

    def weighted(weights):
        return reference.two_stage(regions, firms, weights[cluster])

    assert found["estimate"].to_numpy() == pytest.approx(weighted(np.ones(count)))
    # The delta method is the estimate's slope in the weight of each cluster.
    influence = central_difference(weighted, np.ones(count), 1e-4)
    errors = np.linalg.norm(influence, axis=1) * np.sqrt(count / (count - 1))
    assert found["std_error"].to_numpy() == pytest.approx(errors, rel=1e-5)


def test_the_first_stage_is_the_papers_regression_of_shares_with_region_dummies():
    regions, firms = wood()
    hired = columns(firms, "hired")
    at = regions.set_index("id").loc[firms["region"]]
    firm, kind = np.nonzero(hired)
    cells = {"share": hired / hired.sum(axis=1, keepdims=True)}
    cells |= {"a": columns(at, "frequency"), "w": columns(at, "wage")}
    rows = pd.DataFrame({name: np.log(each[firm, kind]) for name, each in cells.items()})
    rows = rows.assign(low=1.0 * (kind == 0), middle=1.0 * (kind == 1), region=at.index[firm])
    fit = mpec.regress("share ~ a + w + low + middle | region", rows).table["estimate"]
    names = ["frequency_coefficient", "wage_coefficient"]
    names += ["type_coefficient.low", "type_coefficient.middle"]
    assert two_stage(regions, firms).table()["estimate"][names].to_numpy() == pytest.approx(fit)


def test_the_bootstrap_agrees_with_the_delta_method():
    estimate = two_stage(*wood(regions=80, firms=2))
    draws = estimate.bootstrap(400, np.random.default_rng(0))
    assert draws.std().to_numpy() == pytest.approx(estimate.table()["std_error"], rel=0.15)


def test_the_joint_estimate_is_the_likeliest_when_wages_clear_the_markets(built):
    regions, firms = wood(regions=10, firms=3)
    a, true_wage = columns(regions, "frequency"), columns(regions.fillna(1), "wage")
    x, present = INDUSTRIES["Wood"], a > 0
    safe = np.where(present, a, 1)
    demand = safe * true_wage / np.where(present, reference.hiring(a, true_wage, x)[1], 1)
    observed = true_wage * np.random.default_rng(1).lognormal(0, 0.05, a.shape)
    regions = regions.assign(**reference.wide(wage=observed, demand=demand))
    study, _ = built({"wages": "clearing", "draws": 0}, regions=regions, firms=firms)
    result = mpec.estimate(study.model, likelihood=study.likelihood)
    spreads = [each.std[0] for each in result.local.problem.objective.likelihoods]
    home, inputs = firms["region"].astype(int), np.log(firms[["materials", "capital"]].to_numpy())

    def misses(point):
        theta, k, low, middle, labour, log_payroll, *output = point
        industry, beta = (
            reference.Industry(theta, k, np.array([low, middle, 1])),
            theta + k - k * theta,
        )
        # With one industry, equation 3.6 has a closed form.
        w = (demand * (safe * industry.m**k) ** (theta / beta) / safe) ** (beta / k)
        w *= (np.exp(log_payroll) / (a * w / demand).sum(axis=1))[:, None]
        cost = np.log(reference.hiring(a, w, industry)[0])[home]
        revenue = (inputs @ output[:2] - labour * cost) / (1 - labour) + output[2]
        wages = np.log(w / observed)[present]
        return np.append((revenue - np.log(firms["revenue"])) / spreads[1], wages / spreads[2])

    best = least_squares(misses, [x.theta, x.k, 0.3, 0.6, 0.25, 0, 0.3, 0.2, 0], xtol=1e-13).x
    found = result.parameters["estimate"][HEADLINE].to_numpy()
    assert found == pytest.approx(best[[0, 1, 4]], rel=1e-5)


def test_the_multinomial_keeps_the_zeros_that_bias_the_logarithms(saved):
    design = {"regions": 40, "firms": 10, "sampled_workers": 20}
    options = {"simulation": design, "hiring": "multinomial", "output_controls": ["log_control"]}
    study = mpec.models.skills.build(inputs := mpec.Inputs(saved(options | {"draws": 0})))
    staged = study.functions["frequency_coefficient"]()
    result = mpec.estimate(study.model, likelihood=study.likelihood)
    joint = result.interval(study.functions).loc["frequency_coefficient"]
    assert abs(joint["estimate"] - 4) < 3 * joint["std_error"] < (4 - staged) / 2
    assert len(cells := result.tables["hiring"]) == 40 * 10 * 5
    assert (cells["data"] == 0).sum() > 400
    assert any("the joint one keeps them" in note for note in inputs.notes)


@pytest.mark.parametrize("hiring", ["logs", "multinomial"])
def test_the_derivatives_are_exact(built, hiring):
    regions, firms = wood(regions=8, firms=2, controls=True, noise=0.01)
    options = {"firm_controls": ["urban"], "hiring": hiring, "draws": 0}
    study, _ = built(options, regions=regions, firms=firms)
    system = System(study.model, list(study.model.parameters))
    kernels = [system.rows.kernel]
    for each in study.likelihood:
        kernels.append(system.lower_rule("t", each.predicted, list(each.observations.cells)).kernel)
    point = system.present_point()
    for kernel in kernels:
        expected = central_difference(lambda x, kernel=kernel: kernel.at(x).values, point)
        np.testing.assert_allclose(kernel.at(point).jacobian.toarray(), expected, 1e-5, 1e-6)


def test_the_papers_own_equilibrium_is_estimated_where_two_stages_cannot(built):
    regions, firms = country(regions=60, firms=2, noise=0.01, clearing=True)
    study, _ = built({"wages": "clearing", "draws": 0}, regions=regions, firms=firms)
    names = [f"{each}.{name}" for each in ("technology", "match_tail") for name in INDUSTRIES]
    expected = pd.concat([truth(name) for name in INDUSTRIES])[names]
    staged = pd.Series(study.model.parameter_values())[names]
    joint = mpec.estimate(study.model, likelihood=study.likelihood).parameters.loc[names]
    assert ((joint["estimate"] - expected).abs() < 3 * joint["std_error"]).all()
    assert ((staged - expected).abs() > 3 * joint["std_error"]).any()
