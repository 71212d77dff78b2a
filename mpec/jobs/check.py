"""`mpec check`: find what is wrong with a run before any time is spent on it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpec.audit.findings import Audit, Finding, not_checked, unevaluated
from mpec.audit.structure import audit_structure
from mpec.errors import InputError, counted
from mpec.estimation.estimator import Estimator, estimated
from mpec.experiments.change import Change, Members
from mpec.files.reading.text import require_file
from mpec.files.run_file import Run, load_run, open_table
from mpec.files.settings import ExperimentSettings, relocated
from mpec.files.sources import DATA
from mpec.jobs.experiments import require_defined
from mpec.jobs.inference import check_estimation
from mpec.study.change_tables import read_moves
from mpec.study.lab import require_replaceable
from mpec.study.new_route import named_experiments
from mpec.study.starts import start_from_data
from mpec.study.subject import Subject
from mpec.study.targets import RunTargets, read_targets, readers, simulated_moments

# In place of the maps' costs. No check depends on its size.
ANY_COST = 1.5


def check_run(run: Run, *, cache: str | Path | None = None) -> Audit:
    """The audit of a `run`'s tables, maps and model against its other entries.

    It measures no distance, solves nothing and writes no result. Bad input raises `InputError`,
    as it would in the job itself; a model of unsound structure gives an audit that has not passed.
    `cache` is as for `solve_run`.
    """
    targets, findings = read_targets(run), []
    if run.settings.geography:
        from mpec.jobs.costs import check_maps  # It loads the map libraries.

        findings = check_maps(run)
        if run.settings.model is None:
            return unevaluated(*findings, Finding("model", None, "None: it is for `mpec costs`."))
    subject = Subject(run, cache, costs=ANY_COST if run.settings.geography else None)
    subject.comparisons()
    start_from_data(subject, targets)
    with subject.blamed():
        structure = audit_structure(subject.model, likelihoods=readers(run, subject.study))
    findings += [Finding("tables", True, "They were read, and the model was built from them.")]
    findings += [*(Finding("tables", None, note) for note in subject.notes), *structure.findings]
    if not structure.passed:
        return unevaluated(*findings, *not_checked("mend the model first", "estimation"))
    return unevaluated(*findings, _estimation(subject, targets), *_experiments(run, subject))


def _estimation(subject: Subject, targets: RunTargets) -> Finding:
    settings, study, model = subject.run.settings, subject.study, subject.model
    if not targets.any_with(study):
        if settings.simulation is None:
            return Finding("estimation", None, "There are no targets, so it can only be solved.")
        # Their values would take a solve, and their names are all that is checked.
        targets = RunTargets(dict.fromkeys(simulated_moments(subject.run, study), 1.0))
    estimation = settings.estimation
    with subject.blamed():
        data = targets.with_those_of(study)
        check_estimation(estimation, model, data)
        Estimator(model, **data, **estimation.problem())
    free = counted(len(estimated(model, estimation.free, estimation.fixed)), "parameter")
    return Finding("estimation", True, f"The targets and settings suit the {free} to estimate.")


def _experiments(run: Run, subject: Subject) -> Iterator[Finding]:
    """Data that only an experiment needs may be fetched later, so their absence is a note."""
    experiments, members = run.settings.experiments, None
    if not all(settings.use for settings in experiments.values()):
        with subject.blamed():
            members = Members(model := subject.counterfactual().model)
    for name, settings in experiments.items():
        require_defined(settings, list(named_experiments(subject)), run.path)
        try:
            absent = _check_files(settings, run)
            if members and not (settings.use or absent):
                _check_names(settings, members, run, model.pyomo)
        except InputError as error:
            raise InputError(f"{run.path}, experiment {name}: {error}") from None
        detail = absent or "Its files and the names that it changes exist."
        yield Finding(f"experiment {name}", None if absent else True, detail)


def _check_names(settings: ExperimentSettings, members: Members, run: Run, pyomo: Any) -> None:
    always, *causes = (
        Change(**read_moves(run, cause, pyomo)[0], hold=cause.hold)
        for cause in (settings, *settings.causes.values())
    )
    channels = [Change(hold=hold) for hold in settings.channels.values()]
    members.plan([always, *causes, *channels])
    moved = [settings.sweep.name] if settings.sweep else []
    for name in [*moved, *(settings.optimise.over if settings.optimise else ())]:
        members.changeable(name, members.plan([always]).held)


def _check_files(settings: ExperimentSettings, run: Run) -> str:
    """The message for the first file that the data folder lacks, if there is one."""
    absent = []

    def located(file: str) -> str:
        try:
            require_file(run.locate(file))
        except InputError as error:
            if not file.startswith(DATA):
                raise
            absent.append(str(error))
        return file

    for cause in (settings, *settings.causes.values()):
        relocated(cause.model_dump(exclude_unset=True, exclude={"run", "causes"}), located)
    if absent:
        return absent[0]
    for table in settings.tables.values():
        open_table(run, table)
    for cause in (settings, *settings.causes.values()):
        if not cause.run:
            require_replaceable(cause.overrides, run.settings.model_dump(include={"places"}))
        if cause.run or cause.overrides:
            load_run(run.locate(cause.run) if cause.run else run.path, overrides=cause.overrides)
    return ""
