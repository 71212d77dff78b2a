import subprocess
import sys

SUM_OF_CONSTANTS_FIRST = """
import pyomo.environ as pyo
import mpec

m = pyo.ConcreteModel()
m.towns = pyo.Set(initialize=[1, 2])
m.size = pyo.Param(m.towns, initialize=2.0)
m.x, m.y = pyo.Var(m.towns, initialize=1), pyo.Var(m.towns, initialize=1)
with mpec.templates():
    m.first = pyo.Constraint(
        m.towns, rule=lambda m, i: m.y[i] == pyo.log(sum(m.size[j] for j in m.towns))
    )
    m.law = pyo.Constraint(
        m.towns, rule=lambda m, i: pyo.log(m.x[i]) == pyo.log(sum(m.y[j] for j in m.towns))
    )
print(mpec.LawOfMotion(m.x, m.law).in_logs)
"""


def test_a_sum_of_constants_does_not_turn_later_equations_round():
    # Pyomo remembers the first sum for as long as the process lives.
    command = [sys.executable, "-c", SUM_OF_CONSTANTS_FIRST]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "True"
