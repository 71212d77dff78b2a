"""What can be said of a run's experiments before there is a result to run them from."""

from collections.abc import Iterator

from mpec.audit.findings import Finding
from mpec.errors import InputError
from mpec.experiments.change import Change, Members
from mpec.files.reading.text import require_file
from mpec.files.run_file import Run, load_run, open_table
from mpec.files.settings import ExperimentSettings, relocated
from mpec.files.sources import DATA
from mpec.jobs.experiments.definition import require_defined
from mpec.study.subject import Subject


def check_experiments(run: Run, subject: Subject) -> Iterator[Finding]:
    """Data that only an experiment needs may be fetched later, so their absence is a note."""
    experiments, members = run.settings.experiments, None
    if not all(settings.use for settings in experiments.values()):
        with subject.blamed():
            members = Members(subject.counterfactual().model)
    for name, settings in experiments.items():
        require_defined(settings, list(subject.study.experiments), run.path)
        try:
            if members and not settings.use:
                _check_names(settings, members)
            absent = _check_files(settings, run)
        except InputError as error:
            raise InputError(f"{run.path}, experiment {name}: {error}") from None
        detail = absent or "Its files and the names that it changes exist."
        yield Finding(f"experiment {name}", None if absent else True, detail)


def _check_names(settings: ExperimentSettings, members: Members) -> None:
    always, *causes = (
        Change(set=cause.set, scale=cause.scale, add=cause.add, hold=cause.hold)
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

    relocated(settings.model_dump(exclude_unset=True, exclude={"run", "causes"}), located)
    if absent:
        return absent[0]
    for table in settings.tables.values():
        open_table(run, table)
    for cause in (settings, *settings.causes.values()):
        if cause.run or cause.overrides:
            load_run(run.locate(cause.run) if cause.run else run.path, overrides=cause.overrides)
    return ""
