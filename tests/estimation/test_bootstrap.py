"""The bootstrap is seeded, agrees with the sandwich, and shows the draws that fail."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.estimation import bootstrap
from tests.estimation.cases import linear
from tests.estimation.models import log_linear, regression

RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(60), RANDOM.normal(size=60)])
COUNTS = pd.Series(RANDOM.poisson(np.exp(DESIGN @ [3, 0.5])))


@pytest.fixture
def here():
    with mpec.Pool(1) as pool:
        yield pool


def from_a_sample():
    people = pd.DataFrame(DESIGN + np.array(COUNTS)[:, None], columns=["y.0", "y.1"])
    sample = mpec.Sample(people.assign(village=COUNTS.index // 2), list(people), clusters="village")
    return mpec.estimate(regression([[1.0, 0.5], [1.0, -1.0]]), sample)


def from_a_table(kind, design=DESIGN, **options):
    model = log_linear(design)
    return mpec.estimate(model, likelihood=kind(model.pyomo.mean, COUNTS, **options))


CASES = {
    "targets": linear,
    "sample": from_a_sample,
    "poisson": lambda: from_a_table(mpec.Poisson, robust=False),
    "clusters": lambda: from_a_table(mpec.Poisson, clusters=pd.Series(COUNTS.index // 2)),
    "multinomial": lambda: from_a_table(mpec.Multinomial, DESIGN[:, 1:]),
    "gaussian": lambda: from_a_table(mpec.Gaussian, in_logs=True),
}


@pytest.mark.parametrize("case", CASES)
def test_the_draws_spread_as_the_sandwich_says(case, here):
    result = CASES[case]()
    drawn = result.bootstrap(60, pool=here)
    table = drawn.table()
    assert drawn.notes[0] == "60 of 60 bootstrap draws converged."
    # 60 draws measure a standard error to 9%.
    assert (table["std_error"] / result.parameters["std_error"]).between(0.75, 1.25).all()
    assert ((drawn.draws.mean() - table["estimate"]).abs() < 0.5 * table["std_error"]).all()


def test_a_draw_depends_only_on_its_seed_and_number(here):
    result = linear()
    few, more = (result.bootstrap(count, seed=1, pool=here).draws for count in (3, 5))
    pd.testing.assert_frame_equal(few, more[:3])
    assert (result.bootstrap(3, seed=2, pool=here).draws != few).all(axis=None)


def positive_mean():
    m = pyo.ConcreteModel()
    m.log_mean = pyo.Var(initialize=0)
    m.mean = pyo.Var(initialize=1)
    m.link = pyo.Constraint(expr=m.mean == pyo.exp(m.log_mean))
    return mpec.Model(m, parameters=[m.log_mean], moments={"mean": m.mean})


def test_draws_with_no_estimate_are_counted_and_shown(here):
    model = positive_mean()
    result = mpec.estimate(model, {"mean": 1.0}, covariance={"mean": 1.0})
    drawn = result.bootstrap(30, functions={"mean": model.pyomo.mean}, pool=here)
    seeds = enumerate([0, n, bootstrap.STREAM] for n in range(30))
    data = pd.Series({n + 1: 1 + np.random.default_rng(seed).normal() for n, seed in seeds})
    assert list(drawn.failures.index) == list(data.index[data < 0])
    assert drawn.draws["mean"].to_numpy() == pytest.approx(data[data > 0].to_numpy())
    assert f"The other {len(drawn.failures)} (" in drawn.notes[1]
    assert "may be too narrow" in drawn.notes[1]


def test_draws_at_a_bound_are_counted(here):
    result = mpec.estimate(
        positive_mean(), {"mean": 1.0}, covariance={"mean": 0.01}, bounds={"log_mean": (None, 0.05)}
    )
    drawn = result.bootstrap(20, pool=here)
    held = np.isclose(drawn.draws["log_mean"], 0.05).sum()
    assert held > 0
    assert f"In {held} of them a bound" in drawn.notes[1]


def test_an_interrupted_bootstrap_goes_on_with_nothing_lost(tmp_path, monkeypatch, here):
    whole, draw, done = linear().bootstrap(6, pool=here), bootstrap._draw, []

    def interrupted_once(job, number):
        done.append(number)
        if len(done) == 4:
            raise KeyboardInterrupt
        return draw(job, number)

    monkeypatch.setattr(bootstrap, "_draw", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        linear().bootstrap(6, pool=here, checkpoint=tmp_path)
    next(tmp_path.glob("*/1.npz")).write_bytes(b"cut short")
    resumed = linear().bootstrap(6, pool=here, checkpoint=tmp_path)
    assert done == [0, 1, 2, 3, 1, 3, 4, 5]
    pd.testing.assert_frame_equal(resumed.draws, whole.draws)


def test_the_checkpoint_of_other_data_is_not_used(tmp_path, here):
    def draws(variance, **options):
        result = mpec.estimate(positive_mean(), {"mean": 1.0}, covariance={"mean": variance})
        return result.bootstrap(3, pool=here, **options).draws

    draws(0.01, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(draws(0.02, checkpoint=tmp_path), draws(0.02))
