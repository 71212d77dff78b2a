"""A stored run under other options, solved or estimated again for an experiment to compare."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpec.audit.findings import Finding
from mpec.errors import InputError, SolveError
from mpec.files.run_file import Run
from mpec.jobs.estimate import estimate_subject
from mpec.jobs.solve import solve_subject
from mpec.jobs.verdict import OF_BASELINE, baseline_cautions
from mpec.study.lab import StoredResult
from mpec.study.subject import Subject
from mpec.study.targets import read_targets
from workpool import Pool

log = logging.getLogger(__name__)


@dataclass
class Variants:
    """The variants of a `baseline`, each fitted once. They are bootstrapped only `with_draws`.

    Attributes:
        cautions: The baseline's, and then any further one of a variant.
    """

    baseline: StoredResult
    cautions: list[Finding]
    cache: str | Path | None
    pool: Pool | None
    with_draws: bool
    _fitted: dict[str, StoredResult] = field(default_factory=dict)

    def __call__(self, options: Mapping[str, Any]) -> StoredResult:
        given = self.baseline.run.settings.options
        changed = {name: x for name, x in sorted(options.items()) if given.get(name) != x}
        if not changed:
            return self.baseline
        label = " and ".join(f"options.{name} = {json.dumps(x)}" for name, x in changed.items())
        if label not in self._fitted:
            log.info("Running the baseline again with %s", label)
            try:
                self._fitted[label] = result = self._fit(self._run(given | changed))
            except (InputError, SolveError) as error:
                error.add_note(f"That was the run of {self.baseline.folder} with {label}.")
                raise
            known = {each.name for each in self.cautions}
            self.cautions += [
                replace(each, name=f"with {label}: {each.name.removeprefix(OF_BASELINE)}")
                for each in baseline_cautions(result)
                if each.name not in known
            ]
        return self._fitted[label]

    def _run(self, options: dict[str, Any]) -> Run:
        """The run without the long jobs that an experiment has no use for."""
        run = self.baseline.run
        spared: dict[str, Any] = {"profile": [], "anderson_rubin": [], "cross_check": False}
        spared |= {} if self.with_draws else {"bootstrap": 0}
        estimation = run.settings.estimation.model_copy(update=spared)
        entries = {"options": options, "estimation": estimation}
        return replace(run, settings=run.settings.model_copy(update=entries))

    def _fit(self, run: Run) -> StoredResult:
        record = {key: x for key, x in self.baseline.record.items() if key != "verdict"}
        is_estimate = record.get("job") == "estimate"
        subject = Subject(run, self.cache, self.pool, to_estimate=is_estimate)
        if is_estimate:
            found = estimate_subject(subject, read_targets(run), None)
        else:
            found = solve_subject(subject, None)
        drawn = found.inference.bootstrap if found.inference else None
        folder = self.baseline.folder
        return StoredResult(folder, record | {"cautions": []}, subject, found.solution, drawn)
