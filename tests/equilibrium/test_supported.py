"""Whatever is active in a Pyomo model is honoured, or else refused by name."""

import gc
from contextlib import nullcontext

import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo import dae, gdp, network
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity, complements

import mpec


def market():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 9), initialize=1)
    m.a = pyo.Var(initialize=1)
    m.rows = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] == i * m.a)
    m.part = pyo.Block()
    return m


class FromTheFuture(ActiveComponent):
    def __init__(self):
        super().__init__(ctype=FromTheFuture)

    def construct(self, data=None):
        self._constructed = True


@declare_custom_block("Sector", new_ctype=True)
class SectorData(BlockData):
    pass


def time(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.k = pyo.Var(m.t)
    return m.t


def integral(m):
    m.part.t = dae.ContinuousSet(bounds=(0, 1))
    return dae.Integral(m.part.t, wrt=m.part.t, rule=lambda _, t: t * m.a)


def ports(m):
    m.out, m.into = network.Port(initialize={"v": m.x[1]}), network.Port(initialize={"v": m.x[2]})
    return network.Arc(source=m.out, destination=m.into)


def truth(m):
    m.on = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=m.on.equivalent_to(True))


REFUSED = {
    "SOSConstraint": lambda m: pyo.SOSConstraint(var=m.x, sos=1),
    "Piecewise": lambda m: pyo.Piecewise(
        m.x[2], m.x[1], pw_pts=[0, 1, 9], f_rule=[0, 3, 4], pw_constr_type="EQ"
    ),
    "Disjunct": lambda m: gdp.Disjunct(),
    "Disjunction": lambda m: gdp.Disjunction(expr=[[m.x[1] <= 0], [m.x[2] <= 0]]),
    "LogicalConstraint": truth,
    "DerivativeVar": lambda m: dae.DerivativeVar(wrt=time(m), sVar=m.k),
    "Integral": integral,
    "Arc": ports,
    "Sector": lambda m: globals()["Sector"](),
    "FromTheFuture": lambda m: FromTheFuture(),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_condition_that_cannot_be_imposed_is_refused_by_every_job(kind):
    m = market()
    m.part.extra = REFUSED[kind](m)
    model = mpec.Model(m, parameters=[m.a], moments={"x": m.x[1]})
    jobs = (mpec.solve, mpec.audit_solution, mpec.Baseline, lambda x: mpec.estimate(x, {"x": 2}))
    for job in jobs:
        with pytest.raises(mpec.ModelError, match=f"the {kind} 'part.extra'"):
            job(model)
    for audit in (mpec.audit_structure(model), mpec.audit_solution(model, deep=True)):
        assert not audit.passed and "part.extra" in audit.summary()
    m.part.deactivate()
    assert mpec.solve(model)["x"].tolist() == pytest.approx([1, 2])


def test_special_ordered_sets_in_a_suffix_are_refused_and_other_notes_are_not():
    m = market()
    m.a.fix()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.rows[1]] = 100
    assert mpec.solve(m)["x"].tolist() == pytest.approx([1, 2])
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    with pytest.raises(mpec.ModelError, match="Suffix 'sosno'"):
        mpec.solve(m)


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_a_dual_suffix_receives_the_shadow_prices(context):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var([1, 2], initialize=3), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with context():
        m.floor = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] >= i)
    m.goal = pyo.Objective(expr=m.x[1] ** 2 + m.x[2] ** 2)
    mpec.solve(m)
    assert [m.dual[m.floor[i]] for i in (1, 2)] == pytest.approx([2, 4])


def test_a_family_whose_members_are_all_deactivated_is_no_obstacle():
    m = market()
    m.a.fix()
    m.pairs = Complementarity([1, 2], rule=lambda m, i: complements(m.x[i] >= 0, m.a >= 0))
    for pair in m.pairs.values():
        pair.deactivate()
    assert mpec.solve(m)["x"].tolist() == pytest.approx([1, 2])


def test_a_piecewise_that_needs_no_choice_is_honoured():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2), initialize=1.5), pyo.Var(initialize=9)
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2], f_rule=[0, 1, 4], pw_constr_type="LB")
    m.x.fix()
    m.goal = pyo.Objective(expr=m.y)
    assert mpec.solve(m)["y"] == pytest.approx(2.5, abs=1e-7)


def test_a_discretised_differential_equation_is_honoured():
    m = pyo.ConcreteModel()
    m.growth = dae.DerivativeVar(wrt=time(m), sVar=m.k)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.growth[t] == -m.k[t])
    m.k[0].fix(1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)
    assert mpec.solve(m)["k"][1] == pytest.approx(1.1**-10)


@pytest.mark.parametrize(
    ("model", "cause"),
    [(pyo.AbstractModel, "abstract"), (pyomo.kernel.block, "ConcreteModel"), (dict, "A dict")],
)
def test_what_is_no_concrete_model_is_refused(model, cause):
    with pytest.raises(mpec.ModelError, match=cause):
        mpec.solve(model())


def test_a_constraint_that_is_declared_infeasible_fails():
    m = market()
    m.a.fix()
    m.never = pyo.Constraint(rule=lambda m: pyo.Constraint.Infeasible)
    with pytest.raises(mpec.SolveError, match="never"):
        mpec.solve(m)


def in_an_inactive_block():
    m = pyo.ConcreteModel()
    m.old = pyo.Block()
    m.old.spare = pyo.Var(within=pyo.Binary)
    m.old.deactivate()
    return m, m.old, m


def in_the_parent():
    whole = pyo.ConcreteModel()
    whole.part = pyo.Block()
    return whole.part, whole, whole


def in_another_model():
    other = pyo.ConcreteModel()
    return pyo.ConcreteModel(), other, other


ELSEWHERE = pytest.mark.parametrize(
    "place", [in_an_inactive_block, in_the_parent, in_another_model]
)


@ELSEWHERE
@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_an_unknown_counts_wherever_it_is_declared(place, context):
    m, home, _kept = place()
    m.a, m.x, home.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var([1, 2])
    y = home.y
    with context():
        m.rows = pyo.Constraint([1, 2], rule=lambda m, i: y[i] == i * m.x)
    m.total = pyo.Constraint(expr=y[1] + y[2] == 6 * m.a)
    model = mpec.Model(m, parameters=[m.a], moments={"x": m.x})
    assert mpec.audit_structure(model).passed
    assert mpec.solve(model)[y.name].tolist() == pytest.approx([2, 4])
    assert mpec.estimate(model, {"x": 6})["a" if m.name != "part" else "part.a"] == pytest.approx(3)
    assert y[2].value == pytest.approx(12) and mpec.audit_solution(model, deep=True).passed
    result = mpec.Baseline(model).run(mpec.Change(scale={m.a.name: 2}))
    assert result.levels[f"{y.name}.2"] == pytest.approx(24)


@ELSEWHERE
def test_a_variable_that_only_the_objective_holds_counts_too(place):
    m, home, _kept = place()
    m.x, home.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.goal = pyo.Objective(expr=(m.x - home.y) ** 2 + (home.y - 3) ** 2)
    assert mpec.solve(m)[m.x.name] == pytest.approx(3)


@ELSEWHERE
def test_a_failure_leaves_it_as_it_was(place):
    m, home, _kept = place()
    home.y = pyo.Var(initialize=0.5)
    m.never = pyo.Constraint(expr=home.y**2 == -1)
    with pytest.raises(mpec.SolveError):
        mpec.solve(m)
    assert home.y.value == 0.5


def test_a_variable_that_was_deleted_or_is_of_the_kernel_library_is_refused():
    m, other = market(), market()
    m.del_component("x")
    gc.collect()
    with pytest.raises(mpec.ModelError, match="was deleted"):
        mpec.solve(m)
    other.goal = pyo.Objective(expr=(other.a - pyomo.kernel.variable(value=1)) ** 2)
    with pytest.raises(mpec.ModelError, match=r"pyomo\.kernel"):
        mpec.solve(other)


def test_a_reference_to_things_of_several_kinds_is_no_obstacle():
    m = market()
    m.a.fix()
    m.things = pyo.Reference([m.x[1], m.rows[1]])
    assert mpec.solve(m)["x"].tolist() == pytest.approx([1, 2])


def test_a_copy_that_reads_the_originals_variable_is_refused():
    m = market()
    copy = m.clone()
    copy.more = pyo.Constraint(expr=m.a == 2)
    with pytest.raises(mpec.ModelError, match="two variables called a"):
        mpec.solve(copy)


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_a_law_of_motion_on_references(context):
    m = pyo.ConcreteModel()
    m.town = pyo.Block(["a", "b"])
    for level, town in enumerate(m.town.values(), 1):
        town.size, town.level = pyo.Var(initialize=1), level
        with context():
            town.law = pyo.Constraint(rule=lambda b: b.size == b.level + 0.75 * b.size)
    m.size = pyo.Reference(m.town[:].size)
    motion = mpec.LawOfMotion(m.size, pyo.Reference(m.town[:].law), start={"a": 2, "b": 3})
    solution = mpec.solve(mpec.Model(m, motion=motion))
    assert solution["size"].to_dict() == pytest.approx({"a": 4, "b": 8})
    assert solution.stability.eigenvalue == pytest.approx(0.75)


def test_an_indexed_param_is_estimated_and_returned_by_its_index():
    m = pyo.ConcreteModel()
    m.pairs = pyo.Set(initialize=[(1, "a"), (2, "b")])
    m.cost, m.x = pyo.Param(m.pairs, initialize=1.0, mutable=True), pyo.Var(m.pairs, initialize=1)
    m.rows = pyo.Constraint(m.pairs, rule=lambda m, *pair: m.x[pair] == 2 * m.cost[pair])
    model = mpec.Model(m, parameters=[m.cost], moments={"x": m.x})
    result = mpec.estimate(model, {"x": {(1, "a"): 6, (2, "b"): 10}})
    assert result["cost"].to_dict() == pytest.approx({(1, "a"): 3, (2, "b"): 5})
