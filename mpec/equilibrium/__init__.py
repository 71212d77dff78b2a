"""A user's Pyomo model as an equilibrium: how it is declared, solved and judged stable."""
