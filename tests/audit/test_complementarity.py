"""The audit of complementarity pairs, from values alone."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import mpec
from tests.equilibrium.markets import geography, kojima_shindo, planned, spatial_prices


def finding(audit, name):
    (found,) = (each for each in audit.findings if each.name == name)
    return found


def with_planned_values(error=0.0, **units):
    model = spatial_prices(data := geography(6), **units)
    prices, flows = planned(data, 3)
    m = model.pyomo
    m.price.set_values(dict(enumerate(prices * units.get("money", 1))))
    m.flow.set_values(dict(zip(m.routes, (flows + error) * units.get("tons", 1), strict=True)))
    return model


@pytest.mark.parametrize("units", [{}, {"tons": 1e-7}, {"tons": 1e7, "money": 1e-5}])
def test_another_solvers_values_pass_and_a_profit_on_an_empty_route_fails(units):
    model = with_planned_values(**units)
    audit = mpec.audit_solution(model, deep=True)
    assert audit.passed and finding(audit, "degenerate pairs").passed
    model.pyomo.freight.value *= 0.5
    assert finding(mpec.audit_solution(model), "complementarity").passed is False


def test_values_just_inside_their_limits_pass_as_an_interior_point_method_leaves_them():
    mpec.audit_solution(with_planned_values(1e-11)).assert_passed()


@pytest.mark.parametrize(("x", "y"), [(1, 2), (-1, 0), (0, -1), (1e-4, 1e-4), (-1, -1e-12)])
def test_each_way_to_break_a_pair_is_named(x, y):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=x), pyo.Var(initialize=y)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.total = pyo.Constraint(expr=m.x + 2 * m.y == x + 2 * y)
    audit = mpec.audit_solution(m)
    assert not audit.passed
    assert f"'pair' has the sides {x:.3g}, {y:.3g}" in finding(audit, "complementarity").detail


def test_a_degenerate_pair_is_named_in_a_note():
    audit = mpec.audit_solution(kojima_shindo([6**0.5 / 2, 0, 0, 0.5]), deep=True)
    note = finding(audit, "degenerate pairs")
    assert audit.passed and (note.passed, note.more) == (None, ("f[2]",))
    (other,) = audit.other_equilibria
    assert list(other.values.values()) == pytest.approx([1, 0, 3, 0])


def test_a_pair_counts_as_one_equation_in_the_structure():
    model = spatial_prices(geography(4))
    assert "16 equations in 16 unknowns" in mpec.audit_structure(model).summary(detail=True)
    model.pyomo.route[0, 1].deactivate()
    assert finding(mpec.audit_structure(model), "degrees of freedom").passed is False


@pytest.mark.parametrize(("pull", "is_optimum"), [(1, False), (-1, True)])
def test_a_corner_is_an_optimum_only_if_neither_piece_does_better(pull, is_optimum):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.goal = pyo.Objective(expr=(m.x - pull) ** 2 + (m.y + 1) ** 2)
    assert mpec.audit_solution(m, deep=True).passed is is_optimum
