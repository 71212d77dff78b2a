"""Keep finished work on disk, under a fingerprint of the problem that it belongs to."""

import hashlib
import logging
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import mpec
from mpec.arrays import Floats
from mpec.estimation.position import Problem
from mpec.solvers.continuation import nudged

log = logging.getLogger(__name__)

# A zip file carries a checksum, so damage is one of these errors and never a wrong number.
DAMAGE = OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile


class Checkpoint:
    """Named records of arrays. With no folder it keeps nothing."""

    def __init__(
        self, folder: Path | str | None, problem: Problem, point: Floats, *job: Any
    ) -> None:
        """`job` is whatever else determines the work: texts, numbers or arrays."""
        self._warned = False
        self._folder = None if folder is None else Path(folder, _fingerprint(problem, point, job))

    def load(self, name: str) -> dict[str, Any] | None:
        if self._folder:
            with suppress(*DAMAGE), self._path(name).open("rb") as file, np.load(file) as stored:
                return dict(stored)
        return None

    def store(self, name: str, **arrays: Any) -> None:
        if not self._folder:
            return
        draft = self._path(f".{uuid.uuid4().hex}")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(draft, **arrays)
            draft.replace(self._path(name))
        except OSError as error:
            if not self._warned:
                log.warning("No checkpoint is kept in %s: %s", self._folder.parent, error.strerror)
            self._warned = True
        finally:
            with suppress(OSError):
                draft.unlink()

    def discard(self, name: str) -> None:
        if self._folder:
            with suppress(OSError):
                self._path(name).unlink()

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{name}.npz"


def _fingerprint(problem: Problem, point: Floats, job: tuple[Any, ...]) -> str:
    """A model has no text to hash, so it is known by its values at a point of no symmetry."""
    fit, system = problem.fit, problem.fit.system
    probe = nudged(point, system.scale(point) / 1000)
    at, motion = fit.at(probe), system.model.motion
    parts = [
        *(mpec.__version__, system.free, problem.ceiling, motion and motion.start, point),
        *(system.lower, system.upper, system.at(probe).values, system.rows.upper),
        *(fit.data.to_numpy(), fit.root, at.moments.values),
    ]
    for table in at.tables:
        likelihood = table.likelihood
        parts += [likelihood.observed, likelihood.robust, likelihood.clusters, *table.terms]
    digest = hashlib.sha256()
    for part in [*parts, *job]:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:32]
