import os

import pytest


@pytest.fixture(scope="module", autouse=True)
def shared_cache(tmp_path_factory):
    """One for all workers, so that China's distances are measured once."""
    own = tmp_path_factory.getbasetemp()
    whole_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patched:
        patched.setenv("MPEC_CACHE", str(whole_run / "real-cache"))
        yield
