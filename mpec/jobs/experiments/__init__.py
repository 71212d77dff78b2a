"""`mpec experiment`: from a result folder and a name to the folder of a counterfactual."""

from mpec.jobs.experiments.folder import is_stale
from mpec.jobs.experiments.running import (
    ExperimentResult,
    audit_experiment,
    list_experiments,
    run_experiment,
)

__all__ = ["ExperimentResult", "audit_experiment", "is_stale", "list_experiments", "run_experiment"]
