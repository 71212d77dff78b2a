from tests.jobs.conftest import edit, out, own, run

__all__ = ["edit", "out", "own", "run"]
