"""The public names, and the version."""

import subprocess
import sys
from pathlib import Path

import mpec


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(mpec, name)) for name in mpec.__all__)


def test_the_citation_names_this_version():
    citation = Path(mpec.__file__).parents[1] / "CITATION.cff"
    assert f"\nversion: {mpec.__version__}\n" in citation.read_text()


def test_a_result_shows_itself_in_a_notebook_before_the_report_is_imported():
    script = (
        "import sys; from mpec.audit.findings import Finding, unevaluated\n"
        "audit = unevaluated(Finding('rank', False, 'It is short.'))\n"
        "assert 'mpec.report' not in sys.modules and 'It is short.' in audit._repr_html_()\n"
        "assert 'matplotlib' not in sys.modules  # The models import Chart, and few commands draw."
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(mpec.__file__).parents[1], check=True)
