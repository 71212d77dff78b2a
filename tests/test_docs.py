"""The manual's examples and commands work, and its links lead somewhere."""

import re
import shlex
import subprocess
import tomllib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

import mpec
from mpec.cli.commands import app
from mpec.files.map_settings import ScanSettings
from mpec.files.settings import Settings
from mpec.files.shipped import SHIPPED_MODELS, shipped_runs, starters
from mpec.jobs.experiments import define
from mpec.study.subject import Subject

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorial-*.md"))


def fenced(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S)


def blocks(language, pages=PAGES):
    return [text for page in pages for kind, text in fenced(page) if kind == language]


def commands(block):
    """The words of each line, and the exit status that its comment promises."""
    for line in block.replace("\\\n", "").splitlines():
        words = [
            word for word in shlex.split(line, comments=True) if not re.match("[A-Z_]+=", word)
        ]
        status = re.search(r"# exits with (\d)", line)
        if words:
            yield words, int(status[1]) if status else 0


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split()[-1])
def test_a_python_example_runs(code):
    exec(code, {})


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text.split()[0])
def test_a_run_file_example_is_valid(text):
    entries = tomllib.loads(text)
    if "places" in entries or "model" in entries:
        Settings.model_validate(entries)
    else:
        ScanSettings.model_validate(entries["geography"]["modes"]["road"]["scans"][0])


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_prints_what_it_shows(page, command, in_an_empty_folder, capsys):
    said = ""
    for kind, text in fenced(page):
        if kind == "text":
            assert [line for line in text.splitlines() if squeezed(line) not in said] == []
        elif kind == "py":
            exec(text, {})
            said = squeezed(capsys.readouterr().out)
        else:
            outputs = (
                command(*words[1:], status=status)
                if words[0] == "mpec"
                else subprocess.check_output(words, text=True)
                for words, status in commands(text)
            )
            said = squeezed(" ".join(outputs))


def parsed(words):
    """The name and the arguments of a command, as the real parser reads them."""
    chosen = typer.main.get_command(app)
    while hasattr(chosen, "commands"):
        name, *words = words
        chosen = chosen.commands[name]
    return name, chosen.make_context(name, words).params


def experiments_of(run):
    model = import_module(f"mpec.models.{run.settings.model}")
    if not hasattr(model, "__path__"):  # A model in one file names them only when it is built.
        own = Subject(mpec.load_run(starters()[run.settings.model] / "run.toml")).study.experiments
    else:
        own = import_module(f"{model.__name__}.experiments").EXPERIMENTS
    return [*own, "new-route"] if run.settings.geography else own


def follow(words, status, results, command):
    """Run a command on a starter's files. A shipped run is slow or needs data, so it is only read.

    `results` holds the shipped run behind each folder that the page has asked for so far.
    """
    name, given = parsed(words)
    target = Path(given.get("run") or given.get("folder") or "demo").as_posix()
    overrides = given.get("overrides") or ()
    if name == "fetch":
        assert mpec.data_sources(given["name"])
    elif name not in ("init", "runs") and target in shipped_runs():
        folder = given.get("out") or f"results/{target}{'-solve' * (name == 'solve')}"
        run = mpec.load_run(target, overrides=overrides)
        if name in ("solve", "estimate"):
            results[Path(folder).as_posix()] = run
    elif target not in results:
        assert not given.get("scheduler")
        command(*words, status=status)
    elif name == "experiment" and given["name"]:
        define(given["name"], results[target], experiments_of(results[target]), None, overrides)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in TUTORIALS and blocks("sh", [page])],
    ids=lambda page: page.name,
)
def test_the_commands_of_a_page_work(page, command, in_an_empty_folder, monkeypatch):
    mpec.init_run("maps", ".")  # For a page that speaks of the reader's own run.toml.
    results = {}
    for (program, *words), status in commands("".join(blocks("sh", [page]))):
        if program == "mpec":
            follow(words, status, results, command)
        elif program == "cd":
            monkeypatch.chdir(words[0])
        elif program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "python":
            assert words[0] == "-m" and find_spec(words[1])
        elif program == "dask":
            import_module(f"distributed.cli.dask_{words[0]}").main.make_context("", words[1:])
        else:
            assert program in ("pip", "git")  # test_installed.py installs in each way.


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("estimate china-2005 --dta DIR", "--dta"),
        ("estimate china-2050", "china-2050"),
        ("estimate bus --set estimation.weigths=1", "weigths"),
        ("report results/nafta", "results/nafta"),
        ("experiment results/demo no-moves", "no-moves"),
        ("experiment results/demo barrier --set options.barrier=1", "use"),
    ],
)
def test_a_wrong_command_would_be_noticed(line, complaint, command, in_an_empty_folder):
    with pytest.raises(Exception, match=complaint):
        follow(line.split(), 0, {"results/demo": mpec.load_run("demo")}, command)


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    titles = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_its_heading(page):
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not heading or heading in anchors(target)


def test_the_reference_names_every_command_run_and_model():
    text = (ROOT / "docs/run-files.md").read_text("utf-8")
    named = [f"`mpec {name} " for name in typer.main.get_command(app).commands]
    named += [f"`{name} " for name in (*shipped_runs(), *SHIPPED_MODELS)]
    assert [name for name in named if name not in text and f"{name[:-1]}`" not in text] == []


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    absent = {
        name for name in named if not any((ROOT / top / name).exists() for top in ("", "mpec"))
    }
    assert absent == {"inputs/"}  # That one is in a result folder.
