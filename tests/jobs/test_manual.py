"""The manual's model file works, and the tutorials quote the models as they are."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest

import mpec

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def test_the_example_is_estimated_and_reopened(command, own, monkeypatch, capsys):
    own.with_name("rents.toml").write_text(blocks("run-files", "toml")[0])
    own.with_name("rents.py").write_text(blocks("run-files", "python")[0])
    monkeypatch.chdir(own.parent)
    assert "likelihood ratio" in command("estimate", "rents.toml")
    exec(blocks("results", "py")[0], {})
    assert "gap" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["bus", "gravity"])
def test_a_tutorial_quotes_a_model_that_uses_only_the_public_api(name):
    source = (ROOT / f"mpec/models/{name}.py").read_text("utf-8")
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    ours = {
        alias.name
        for node in imports
        if node.module.startswith("mpec")
        for alias in node.names
        if alias.name not in getattr(import_module(node.module), "__all__", ())
    }
    assert {"Model", "Study"} <= ours <= set(mpec.__all__)
    assert "import mpec" not in source
    quoted = ["".join(line.split()) for line in "".join(blocks(name, "py")).splitlines()]
    assert quoted
    assert [line for line in quoted if line not in "".join(source.split())] == []
