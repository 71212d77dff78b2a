import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.models.misallocation import moments
from mpec.models.misallocation.economy import Frictions
from mpec.models.misallocation.estimation import Method
from mpec.models.misallocation.moments import (
    frictions_of,
    guess_unknowns,
    sample_moments,
    selection_model,
)
from tests.models.misallocation import reference
from tests.models.misallocation.economies import STRONG, TYPICAL


def solved(frictions, share, beta, step=0.1):
    model = selection_model(share, beta, 6.0, step, with_means=True)
    moments._selection_model.cache_clear()  # So that no place starts from these values.
    (_, ay, al), (_, _, yl), _ = frictions.correlations
    values = {
        "theta": frictions.tail,
        "dispersion": {"output": frictions[1], "labour": frictions[2]},
        "loading": {"output": ay, "labour": al},
        "partial_correlation": (yl - ay * al) / np.sqrt((1 - ay**2) * (1 - al**2)),
        "location": {"output": frictions.output_mean, "labour": frictions.labour_mean},
    }
    model.set_parameters(values)
    guess_unknowns(model.pyomo, share, 6.0)
    mpec.solve(model)
    return model


def values_of(expressions):
    return {name: pyo.value(each) for name, each in expressions.items()}


def estimated(surveys, share, beta, **method):
    facts = pd.DataFrame({"surveyed_share": share, "labour_share": beta}, list(surveys))
    return Method(draws=300, **method).first_step.estimate(surveys, facts, mpec.Pool(1)).table


@pytest.mark.parametrize(
    ("frictions", "share", "beta"),
    [(TYPICAL, 0.29, 0.37), (STRONG, 0.15, 0.1), (STRONG._replace(tail=2.5), 1.0, 0.2)],
)
def test_quadrature_gives_the_moments_of_two_million_draws(frictions, share, beta):
    model = solved(frictions, share, beta)
    drawn = reference.moments(reference.largest_firms(frictions, 2_000_000, share, beta))
    assert len(drawn) == 19
    assert values_of(model.moments) == pytest.approx(drawn, rel=0.01, abs=0.003)
    assert values_of(frictions_of(model.pyomo)) == pytest.approx(frictions._asdict())


def test_more_nodes_change_nothing():
    coarse, fine = (values_of(solved(STRONG, 0.15, 0.1, step).moments) for step in (0.1, 0.04))
    assert coarse == pytest.approx(fine, abs=1e-6)


def test_too_few_nodes_for_tiny_wedges_fail_a_check_and_finer_ones_are_then_used():
    tiny = Frictions(4.0, 0.008, 0.02)
    with pytest.raises(mpec.SolveError, match="nodes"):
        solved(tiny, 0.3, 0.37)
    row = estimated({"A": reference.largest_firms(tiny, 10_000, 0.3, 0.37)}, 0.3, 0.37).loc["A"]
    assert list(row[list(Frictions._fields[:3])]) == pytest.approx(tiny[:3], rel=0.07)


def test_derivatives_agree_with_finite_differences():
    audit = mpec.audit_solution(solved(STRONG, 0.15, 0.1, step=0.2), deep=True)
    assert audit.passed and {x.name: x.passed for x in audit.findings}["derivatives"] is True


def test_the_samples_moments_are_those_of_pandas():
    firms = reference.largest_firms(STRONG, 3000, 0.3, 0.2)
    counts = np.random.default_rng(0).integers([[1], [0], [0]], [[2], [3], [2]], (3, len(firms)))
    found = pd.DataFrame(sample_moments(firms, counts, with_means=True))
    for draw, times in enumerate(counts):
        due = reference.moments(firms.loc[firms.index.repeat(times)])
        assert found.loc[draw].to_dict() == pytest.approx(due)
    assert len(sample_moments(firms, counts, with_means=False)) == 17


def test_known_frictions_and_means_are_recovered_from_the_largest_firms():
    survey = {"A": reference.largest_firms(STRONG, 60_000, 0.25, 0.3)}
    row = estimated(survey, 0.25, 0.3, with_means=True).loc["A"]
    for name, truth in STRONG._asdict().items():
        error = row[f"{name}_std_error"]
        assert abs(row[name] - truth) < 3 * error < 0.06 * max(row[name], 1)
    assert row["j_p_value"] > 0.01
    # Table D.2 rests on this.
    six = list(Frictions._fields[:6])
    assert list(estimated(survey, 0.25, 0.3).loc["A", six]) == pytest.approx(list(row[six]), 1e-6)


def test_ignoring_selection_is_biased():
    firms = reference.largest_firms(TYPICAL, 20_000, 0.25, 0.37)
    row = estimated({"A": firms}, 1.0, 0.37).loc["A"]
    assert row["labour_correlation"] - TYPICAL.labour_correlation > 0.2


def test_repeating_a_firm_for_several_years_adds_no_precision():
    firms = reference.largest_firms(TYPICAL, 3000, 0.3, 0.37)
    panel = pd.concat([firms.assign(firm=firms.index)] * 4, ignore_index=True)
    table = estimated({"once": firms, "panel": panel}, 0.3, 0.37)
    once, repeated = table["tail_std_error"]
    assert repeated == pytest.approx(once, rel=0.1)


def test_a_place_whose_wedges_do_not_vary_is_named():
    firms = reference.largest_firms(TYPICAL, 600, 1.0, 0.37).assign(labour=0.0)
    with pytest.raises(mpec.InputError, match=r"frictions of Flat have no estimate.*exclude"):
        estimated({"Flat": firms}, 1.0, 0.37)
