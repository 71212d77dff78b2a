"""A command builds its model and lowers its constraints once, and still audits what it wrote."""

import json
import shutil

import pandas as pd
import pytest

import mpec
from mpec.algebra import lowering
from mpec.files.shipped import starters
from mpec.jobs import result_folder
from mpec.study.model_file import ModelCode

INFERENCE = {"starts": 2, "bootstrap": 2, "cross_check": True, "other_errors": ["hessian"]}


def starter(name, folder, **options):
    return mpec.load_run(shutil.copytree(starters()[name], folder / name) / "run.toml", **options)


def test_each_command_builds_and_lowers_once(tmp_path, monkeypatch):
    read, build, lowered, built = lowering._rows, ModelCode.build, [], []

    def counting(builder, constraints, expressions):
        lowered.extend(each.name for each in constraints)
        return read(builder, constraints, expressions)

    def count(command, *arguments, **options):
        lowered.clear()
        built.clear()
        command(*arguments, **options)
        return len(built), lowered.count("housing[Ash]")

    monkeypatch.setattr(lowering, "_rows", counting)
    monkeypatch.setattr(ModelCode, "build", lambda *given: built.append(1) or build(*given))
    run = starter("own", tmp_path)
    asked = INFERENCE | {"profile": [next(iter(mpec.solve_run(run).model.parameters))]}
    inferring = mpec.load_run(run.path, overrides={f"estimation.{k}": asked[k] for k in asked})
    solved, estimated, changed = (tmp_path / name for name in ("solved", "estimated", "changed"))
    counts = {
        "check": count(mpec.check_run, run),
        "audit of a run": count(mpec.audit_run, run),
        "solve": count(mpec.solve_run, run, solved),
        "estimate": count(mpec.estimate_run, run, estimated),
        "resumed estimate": count(mpec.estimate_run, mpec.load_run(estimated), estimated),
        "inference": count(mpec.estimate_run, inferring, tmp_path / "more", pool=mpec.Pool(1)),
        "audit of a solve": count(mpec.audit_folder, solved, deep=True),
        "audit of an estimate": count(mpec.audit_folder, estimated, deep=True),
        "experiment": count(mpec.run_experiment, estimated, "build-more", changed),
        "audit of an experiment": count(mpec.audit_folder, changed),
        "report": count(mpec.write_report, estimated),
        "report of an experiment": count(mpec.write_report, changed),
    }
    assert counts == dict.fromkeys(counts, (1, 1))


@pytest.mark.parametrize(
    "file",
    ["places.csv", "parameters.csv", "inputs/moments.csv", "inputs/places.csv", "inputs/costs.csv"],
)
def test_an_estimate_whose_folder_is_written_wrongly_fails_its_audit(file, tmp_path, monkeypatch):
    write = result_folder.write_result

    def miswriting(folder, manifest, record, files):
        *others, last = files[file].splitlines()[:3]
        cells = last.split(",")
        at = 2 if file == "inputs/costs.csv" else 1
        cells[at] = str(1.01 * float(cells[at]))
        lines = [*others, ",".join(cells), *files[file].splitlines()[3:]]
        write(folder, manifest, record, files | {file: "\n".join(lines)})

    monkeypatch.setattr(result_folder, "write_result", miswriting)
    result = mpec.estimate_run(starter("cities", tmp_path), tmp_path / "out")
    assert not result.audit.passed
    assert result.model.parameter_values() == result.solution.parameter_values


def test_an_estimate_whose_unknowns_cannot_be_put_back_fails_its_audit(tmp_path, monkeypatch):
    monkeypatch.setattr("mpec.models.cities.study.load_outcomes", lambda *_: None)
    assert not mpec.estimate_run(starter("cities", tmp_path), tmp_path / "out").audit.passed


def test_an_experiment_evaluates_the_estimate_again_only_if_its_folder_changed(
    tmp_path, monkeypatch
):
    evaluate, evaluated, out = mpec.Estimator.evaluate, [], tmp_path / "out"
    mpec.estimate_run(starter("own", tmp_path), out)
    monkeypatch.setattr(
        mpec.Estimator, "evaluate", lambda *x, **how: evaluated.append(1) or evaluate(*x, **how)
    )
    read = mpec.run_experiment(out, "build-more").places
    assert not evaluated and read.filter(like="lower").notna().all(axis=None)

    covariance = pd.read_csv(out / "covariance.csv", index_col=0)
    (4 * covariance).to_csv(out / "covariance.csv")
    pd.testing.assert_frame_equal(mpec.run_experiment(out, "build-more").places, read, rtol=1e-9)
    assert evaluated

    mpec.estimate_run(mpec.load_run(out), out)
    record = json.loads((out / "result.json").read_text())
    (out / "result.json").write_text(json.dumps(record | {"objective": record["objective"] + 1}))
    with pytest.raises(mpec.InputError, match="no longer agree"):
        mpec.run_experiment(out, "build-more")


def own_model(folder, old, new):
    run = starter("own", folder)
    path = run.path.with_name("model.py")
    path.write_text(path.read_text().replace(old, new))
    return run


def test_draws_in_a_helper_module_fail_the_estimates_audit(tmp_path, monkeypatch):
    (tmp_path / "shocks.py").write_text("import itertools\ndraws = itertools.count(1, 0.1)")
    monkeypatch.syspath_prepend(tmp_path)
    drawn = "import shocks\n    towns['land'] *= next(shocks.draws)\n    m = pyo.Con"
    run = own_model(tmp_path, "m = pyo.Con", drawn)
    assert not mpec.estimate_run(run, tmp_path / "out").audit.passed


@pytest.mark.parametrize(
    "read", ["open(r'{}').readline()", "np.loadtxt(r'{}')", "os.environ['DEFLATOR']"]
)
def test_an_experiment_sees_an_outside_change_to_the_moments(read, tmp_path, monkeypatch):
    def deflate(text):
        (tmp_path / "deflator").write_text(text)
        monkeypatch.setenv("DEFLATOR", text)

    deflate("1")
    value = f"float({read.format(tmp_path / 'deflator')})"
    lines = f"import {'os' if 'environ' in read else 'numpy as np'}\n    "
    lines += f"m.real = pyo.Expression(m.towns, rule=lambda m, t: m.rent[t] * {value})\n    "
    run = own_model(tmp_path, "model = mpec.Model(", f"{lines}model = mpec.Model(")
    path = run.path.with_name("model.py")
    path.write_text(path.read_text().replace("=outcomes,", "=outcomes | {'rent': m.real},"))
    assert mpec.estimate_run(run, tmp_path / "out").audit.passed
    deflate("1.2")
    with pytest.raises(mpec.InputError, match="no longer agree"):
        mpec.run_experiment(tmp_path / "out", "build-more")


def test_a_baseline_that_fails_despite_its_checksum_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(mpec, "share", 0.3, raising=False)
    mpec.estimate_run(own_model(tmp_path, "SHARE = 0.3", "SHARE = mpec.share"), tmp_path / "out")
    monkeypatch.setattr(mpec, "share", 0.5)
    with pytest.raises(mpec.InputError, match=r"no longer agree.*mpec audit"):
        mpec.run_experiment(tmp_path / "out", "build-more")


@pytest.mark.parametrize("files", [3, None, [3]])
def test_a_damaged_list_of_files_is_named(files, tmp_path):
    mpec.solve_run(starter("own", tmp_path), out := tmp_path / "out")
    record = json.loads((out / "result.json").read_text())
    (out / "result.json").write_text(json.dumps(record | {"files": files}))
    with pytest.raises(mpec.InputError, match="is damaged"):
        mpec.run_experiment(out, "build-more")
