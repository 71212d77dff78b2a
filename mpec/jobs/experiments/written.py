"""Carry out an experiment that a run file describes."""

from typing import Any

from mpec.errors import InputError
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Result
from mpec.files.settings import Cause, ExperimentSettings, relocated
from mpec.files.tables import file_name
from mpec.study.lab import Lab


def carry_out(lab: Lab, entry: dict[str, Any]) -> Result:
    """In `entry`, which the folder will keep, other data are renamed to their stored copies."""
    settings = lab.settings
    change = _change(lab, settings, entry, "data")
    causes = {
        name: _change(lab, cause, entry["causes"][name], f"data-{file_name(name)}")
        for name, cause in settings.causes.items()
    }
    baseline = lab.baseline()
    try:
        return _run(baseline, lab.settings, change, causes)
    except InputError as error:
        raise InputError(f"{lab.run.path}, experiment {lab.run.name}: {error}") from None


def _run(
    baseline: Baseline, settings: ExperimentSettings, change: Change, causes: dict[str, Change]
) -> Result:
    jump = bool(settings.jump)
    if swept := settings.sweep:
        return baseline.sweep(swept.name, swept.values, change, scale=swept.scale, jump=jump)
    if best := settings.optimise:
        return baseline.optimise(best.outcome, best.over, change, maximise=best.maximise)
    if causes or settings.channels:
        always = change if settings.model_fields_set & Cause.model_fields.keys() else None
        return baseline.decompose(
            causes, always, channels=settings.channels, shapley=settings.shapley, jump=jump
        )
    return baseline.run(change, jump=jump)


def _change(lab: Lab, cause: Cause, entry: dict[str, Any], key: str) -> Change:
    data = None
    if cause.run or cause.overrides:
        given = {"overrides": cause.overrides}
        overrides = relocated(given, lambda file: str(lab.run.locate(file).absolute()))["overrides"]
        data, entry["run"] = lab.other_data(key, cause.run, overrides)
        entry.pop("overrides", None)
    return Change(set=cause.set, scale=cause.scale, add=cause.add, hold=cause.hold, data=data)
