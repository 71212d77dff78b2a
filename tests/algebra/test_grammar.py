"""Random rules give the values and the Jacobian that plain Pyomo gives them.

Set MPEC_RULES to try more of them.
"""

import os
from contextlib import nullcontext
from importlib import import_module

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

import mpec
from mpec.algebra import lower
from mpec.algebra.lowering import rule_kernel
from mpec.algebra.templates import template_of
from tests.algebra.grammar import random_rule, world

COUNT = int(os.environ.get("MPEC_RULES", "300"))


class Branches(ExpressionReplacementVisitor):
    """Pyomo differentiates no Expr_if, so each gives way to the branch that its data choose."""

    def exitNode(self, node, data):
        node = super().exitNode(node, data)
        if isinstance(node, Expr_ifExpression):
            return node.arg(1) if pyo.value(node.arg(0)) else node.arg(2)
        return node


def free_variables(m):
    return {v.name: v for v in m.component_data_objects(pyo.Var) if not v.fixed}


def by_pyomo(expressions, variables):
    """A row for each expression: its value, and then its gradient."""
    rows = []
    for expression in expressions:
        slopes = reverse_ad(Branches().walk_expression(expression))
        rows.append([pyo.value(expression), *(slopes.get(v, 0) for v in variables)])
    return np.array(rows, float)


def by_kernel(kernel, variables):
    at = kernel.at(np.array([v.value for v in variables]))
    return np.column_stack([at.values, at.jacobian.toarray()])


def declared(seed, as_template):
    """A model with the rule in it as `family`, or else with the rule and its keys."""
    sets, indices, terms, relation = random_rule(seed)
    m, names = world()
    form = ("constraint", "formula", "constraint", "rule")[seed % 4]
    body = relation.format(*terms) if form == "constraint" else " + ".join(terms)
    text = f"lambda m, {', '.join(indices)}: {body}"
    rule, sets = eval(text, names), eval(sets, {"m": m})
    if form == "constraint":
        with mpec.templates() if as_template else nullcontext():
            m.family = pyo.Constraint(*sets, rule=rule)
    elif form == "formula" or not as_template:
        m.family = (mpec.Formula if as_template else pyo.Expression)(*sets, rule=rule)
    return m, form, rule, text


def slack_rows(family):
    """Large side minus small, which does not depend on how Python turns a comparison round."""
    relations = [each.expr for each in family.values()]
    sides = range(relations[0].nargs() - 1)
    return [each.arg(side + 1) - each.arg(side) for side in sides for each in relations]


def compare(seed):
    """Whether the rule was a template, or "refused" if plain Pyomo refuses it and so does mpec."""
    try:
        plain, *_ = declared(seed, as_template=False)
    except Exception as error:
        with pytest.raises(type(error)):
            m, _, rule, _ = declared(seed, as_template=True)
            rule_kernel(m, rule, list(eval(" * ".join(random_rule(seed)[0].split(",")[:-1]))), [])
        return "refused"
    m, form, rule, text = declared(seed, as_template=True)
    if form == "rule":
        m.lazy.set_values(dict.fromkeys(plain.lazy, 1.1))
    named = free_variables(m)
    variables, theirs = [named[name] for name in free_variables(plain)], free_variables(plain)
    assert len(named) == len(theirs), text

    if form == "constraint":
        members = list(m.family.values())
        rows = lower(variables, members)
        is_template = template_of(members[0]) is not None
        found = by_kernel(rows.kernel, variables) * np.where(rows.upper == 0, -1, 1)[:, None]
        found = found[
            np.argsort(rows.upper == 0, kind="stable") if len(found) > len(members) else ...
        ]
        expected = by_pyomo(slack_rows(plain.family), theirs.values())
        if isinstance(members[0].expr, EqualityExpression):
            found *= np.where(np.sum(found * expected, axis=1) < 0, -1, 1)[:, None]
    else:
        expected = by_pyomo([each.expr for each in plain.family.values()], theirs.values())
        if form == "rule":
            kernel, is_template = rule_kernel(m, rule, list(plain.family), variables), None
        else:
            kernel = lower(variables, (), {str(key): m.family[key] for key in m.family}).kernel
            is_template = m.family.template is not None
        found = by_kernel(kernel, variables)
    size = np.abs(expected).max(axis=1, keepdims=True) + 1
    np.testing.assert_allclose(found / size, expected / size, rtol=1e-9, atol=1e-12, err_msg=text)
    return is_template


def test_random_rules_agree_with_plain_pyomo(monkeypatch):
    verdicts, faults = [], {}
    for seed in range(COUNT):
        with monkeypatch.context() as patched:
            if seed % 3 == 0:  # The paths that only large models take.
                patched.setattr("mpec.algebra.separation.FEWEST_TERMS", 4)
                patched.setattr("mpec.algebra.circuit.BLOCK_ENTRIES", 4)
                patched.setattr("mpec.algebra.circuit.BLOCK_SIDE", 2)
            if seed % 5 == 0:
                patched.setattr(import_module("mpec.algebra.templates"), "ALL_TERMS", 20)
            try:
                verdicts.append(compare(seed))
            except (Exception, pytest.fail.Exception) as error:
                faults[seed] = repr(error)
                print(seed, faults[seed])
    assert not faults
    templated, expanded, refused = map(verdicts.count, (True, False, "refused"))
    print(
        f"{templated} families are templates, {expanded} are expanded, {refused} rules are refused"
    )
    assert refused <= COUNT / 100
    # Expanding every rule would agree too.
    assert min(templated, expanded) > COUNT / 4
