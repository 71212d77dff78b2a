from tests.jobs.conftest import edit, out, run

__all__ = ["edit", "out", "run"]
