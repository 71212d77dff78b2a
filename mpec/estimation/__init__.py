"""Estimation under equilibrium constraints, and inference on the estimate.

The files, from the bottom up:

    samples, instruments, correlation, gmm, likelihoods
                                  the data: moments with their weights, and whole tables
    moments, objective, iterate   the function to minimise, and its derivatives at one equilibrium
    gauss_newton, initialisation, ipopt, identification
                                  the methods that a search is made of
    search, checkpoints           their order in one search, and how it resumes
    variance, local_optimum       what inference starts from
    standard_errors, hypotheses, first_stage, anderson_rubin, bootstrap, nested
                                  inference, as functions of a local optimum
    result, multistart, estimator what a user holds

`regression` needs no model, and stands apart.
"""
