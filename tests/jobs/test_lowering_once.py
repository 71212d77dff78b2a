"""A command lowers the constraints of its model once, however many systems it needs."""

import shutil

import mpec
from mpec.algebra import lowering
from mpec.files.shipped import starters


def test_each_command_lowers_the_constraints_once(tmp_path, monkeypatch):
    read, lowered = lowering._rows, []

    def counting(builder, constraints, expressions):
        lowered.extend(each.name for each in constraints)
        return read(builder, constraints, expressions)

    def count(command, *arguments, **options):
        lowered.clear()
        command(*arguments, **options)
        return lowered.count("housing[Ash]")

    monkeypatch.setattr(lowering, "_rows", counting)
    run = mpec.load_run(shutil.copytree(starters()["own"], tmp_path / "own") / "run.toml")
    solved, estimated, changed = (tmp_path / name for name in ("solved", "estimated", "changed"))
    counts = {
        "check": count(mpec.check_run, run),
        "solve": count(mpec.solve_run, run, solved),
        "estimate": count(mpec.estimate_run, run, estimated),
        "audit of a solve": count(mpec.audit_folder, solved, deep=True),
        "audit of an estimate": count(mpec.audit_folder, estimated, deep=True),
        "experiment": count(mpec.run_experiment, estimated, "build-more", changed),
        "audit of an experiment": count(mpec.audit_folder, changed),
    }
    # The audit that ends an estimate trusts only the folder, and so builds the model again.
    assert counts == dict.fromkeys(counts, 1) | {"estimate": 2}
