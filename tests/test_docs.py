"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

from mpec.files.map_settings import Scan
from mpec.files.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    found = (
        re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
    )
    return [block for page in found for block in page]


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split()[-1])
def test_a_python_example_runs(code):
    exec(code, {})


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text.split()[0])
def test_a_run_file_example_is_valid(text):
    entries = tomllib.loads(text)
    if "places" in entries or "model" in entries:
        Settings.model_validate(entries)
    else:
        Scan.model_validate(entries["geography"]["modes"]["road"]["scans"][0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
