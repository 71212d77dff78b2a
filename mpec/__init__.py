"""Estimation as optimisation: state an equilibrium once in Pyomo; solve, estimate and audit it.

Names are imported when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpec.algebra.components import Array, Formula
    from mpec.algebra.templates import templates
    from mpec.audit.equilibrium import audit_solution
    from mpec.audit.findings import Audit, Finding
    from mpec.audit.optimum import audit_estimate
    from mpec.audit.structure import audit_structure
    from mpec.equilibrium.model import LawOfMotion, Model, Ranking
    from mpec.equilibrium.solution import Solution, Status
    from mpec.equilibrium.solve import solve
    from mpec.errors import InputError, ModelError, SolveError
    from mpec.estimation.estimate import estimate
    from mpec.estimation.estimator import Estimator
    from mpec.estimation.likelihood import Gaussian, Multinomial, Poisson
    from mpec.estimation.result import Estimate
    from mpec.estimation.samples import Sample
    from mpec.experiments.baseline import Baseline
    from mpec.experiments.bundle import Bundle
    from mpec.experiments.change import Change
    from mpec.experiments.results import Decomposition, Experiment, Sweep
    from mpec.files.inputs import Inputs
    from mpec.files.run_file import Run, load_run
    from mpec.inference.regression import Regression, regress
    from mpec.jobs.auditing import audit_folder, audit_run
    from mpec.jobs.checking import check_run
    from mpec.jobs.costs import CostResult, compute_costs
    from mpec.jobs.experiments import ExperimentResult, list_experiments, run_experiment
    from mpec.jobs.experiments.lab import Lab
    from mpec.jobs.fetching import Fetched, data_sources, fetch_data
    from mpec.jobs.loading import StoredResult, load_result
    from mpec.jobs.running import RunResult, estimate_run, solve_run
    from mpec.jobs.starting import ShippedRun, Starter, init_run, list_runs, list_starters
    from mpec.jobs.study import Study
    from mpec.report.page.blocks import Chart
    from mpec.report.page.view import ResultView
    from mpec.report.page.writing import Report, write_report
    from workpool import Pool, PoolError

__version__ = "0.1.0"

_NAMES = {
    "algebra.components": ["Array", "Formula"],
    "algebra.templates": ["templates"],
    "audit.equilibrium": ["audit_solution"],
    "audit.findings": ["Audit", "Finding"],
    "audit.optimum": ["audit_estimate"],
    "audit.structure": ["audit_structure"],
    "equilibrium.model": ["LawOfMotion", "Model", "Ranking"],
    "equilibrium.solution": ["Solution", "Status"],
    "equilibrium.solve": ["solve"],
    "errors": ["InputError", "ModelError", "SolveError"],
    "estimation.estimate": ["estimate"],
    "estimation.estimator": ["Estimator"],
    "estimation.likelihood": ["Gaussian", "Multinomial", "Poisson"],
    "estimation.result": ["Estimate"],
    "estimation.samples": ["Sample"],
    "experiments.baseline": ["Baseline"],
    "experiments.bundle": ["Bundle"],
    "jobs.experiments": ["ExperimentResult", "list_experiments", "run_experiment"],
    "jobs.experiments.lab": ["Lab"],
    "experiments.change": ["Change"],
    "experiments.results": ["Decomposition", "Experiment", "Sweep"],
    "files.inputs": ["Inputs"],
    "files.run_file": ["Run", "load_run"],
    "inference.regression": ["Regression", "regress"],
    "jobs.auditing": ["audit_folder", "audit_run"],
    "jobs.costs": ["CostResult", "compute_costs"],
    "jobs.loading": ["StoredResult", "load_result"],
    "jobs.running": ["RunResult", "estimate_run", "solve_run"],
    "jobs.checking": ["check_run"],
    "jobs.fetching": ["Fetched", "data_sources", "fetch_data"],
    "jobs.starting": ["ShippedRun", "Starter", "init_run", "list_runs", "list_starters"],
    "jobs.study": ["Study"],
    "report.page.blocks": ["Chart"],
    "report.page.view": ["ResultView"],
    "report.page.writing": ["Report", "write_report"],
}

__all__ = [
    "Array",
    "Audit",
    "Baseline",
    "Bundle",
    "Change",
    "Chart",
    "CostResult",
    "Decomposition",
    "Estimate",
    "Estimator",
    "Experiment",
    "ExperimentResult",
    "Fetched",
    "Finding",
    "Formula",
    "Gaussian",
    "InputError",
    "Inputs",
    "Lab",
    "LawOfMotion",
    "Model",
    "ModelError",
    "Multinomial",
    "Poisson",
    "Pool",
    "PoolError",
    "Ranking",
    "Regression",
    "Report",
    "ResultView",
    "Run",
    "RunResult",
    "Sample",
    "ShippedRun",
    "Solution",
    "SolveError",
    "Starter",
    "Status",
    "StoredResult",
    "Study",
    "Sweep",
    "audit_estimate",
    "audit_folder",
    "audit_run",
    "audit_solution",
    "audit_structure",
    "check_run",
    "compute_costs",
    "data_sources",
    "estimate",
    "estimate_run",
    "fetch_data",
    "init_run",
    "list_experiments",
    "list_runs",
    "list_starters",
    "load_result",
    "load_run",
    "regress",
    "run_experiment",
    "solve",
    "solve_run",
    "templates",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("Pool", "PoolError"):
        return getattr(import_module("workpool"), name)
    for module, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"mpec.{module}"), name)
    raise AttributeError(f"module 'mpec' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
