"""Experiments on any model: what happens to an equilibrium when something changes.

A `baseline` takes a `change` and makes of it a `counterfactual`, which `equilibrium.branch` solves.
It compares the `outcomes`, with `intervals`, and returns one of the `results`. `sweeps`, a
`decomposition` and an `optimum` are each many counterfactuals.
"""
