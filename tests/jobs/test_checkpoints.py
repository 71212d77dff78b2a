"""A command that is killed or interrupted goes on with nothing lost."""

import json
import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import mpec

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals")

# The command line, which stands still at a line of its log so that a signal arrives just there.
PAUSING = """\
import logging, signal, sys, time
from mpec.cli import main

class Pause(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith(line):
            print("paused", flush=True)
            time.sleep(300)

line = sys.argv.pop(1)
signal.signal(signal.SIGINT, signal.default_int_handler)
logging.getLogger("mpec").addHandler(Pause())
main()
"""


def stop(how, line, *arguments):
    """The exit status and the messages of a command that is stopped at a line of its log."""
    call = [sys.executable, "-c", PAUSING, line, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(call, start_new_session=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "paused\n", process.stderr.read()
            # A terminal sends Ctrl-C to the workers too. A kill reaches only the parent.
            (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
            sent = time.monotonic()
            said = process.communicate(timeout=120)[1]
            assert time.monotonic() - sent < 20  # A second or two, unless the machine is busy.
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    return process.returncode, said


def tables(folder):
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


def done(caplog, what):
    return [int(line.split()[0]) for line in caplog.messages if line.endswith(f"{what} are done")]


@pytest.mark.parametrize(
    ("how", "workers", "by_folder"), [("SIGKILL", 2, False), ("SIGINT", 2, True)]
)
def test_a_stopped_bootstrap_redoes_nothing(command, own, out, caplog, how, workers, by_folder):
    wishes = "--bootstrap", 12, "--starts", 3, "--profile", "slope", "--cross-check"
    whole = out.with_name("whole")
    command("estimate", own, "--out", whole, *wishes, "--workers", 1)
    call = "estimate", own, "--out", out, *wishes
    status, said = stop(signal.Signals[how], "5 of 12 draws", *call, "--workers", workers)
    assert "Traceback" not in said
    if how == "SIGINT":
        assert status == 1
        assert f"The estimate is in {out}, without its bootstrap" in said
    assert json.loads((out / "result.json").read_text())["unfinished"] == ["bootstrap"]
    assert "Caution, bootstrap: It was not finished" in command("audit", out, "--quick")

    caplog.clear()
    with caplog.at_level(logging.INFO):
        command(*(("estimate", out) if by_folder else call), "--workers", 1)
    assert done(caplog, "draws") == list(range(6, 13))
    assert done(caplog, "starts") == []
    assert not any(line.startswith(("Profiling", "Estimating again")) for line in caplog.messages)
    assert tables(out) == tables(whole)
    assert not any((out.parent / "cache/checkpoints").iterdir())


@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_stopped_search_goes_on_from_its_last_step(command, run, out, caplog, how):
    whole = mpec.estimate_run(mpec.load_run(run)).solution
    assert whole.steps > 3
    status, said = stop(signal.Signals[how], "Step 3", "estimate", run, "--out", out)
    if how == "SIGINT":
        assert status == 1
        assert "Repeat the command".casefold() in said.casefold()
        assert json.loads((out / "result.json").read_text())["status"] == "interrupted"
    else:
        assert not out.exists()

    caplog.clear()
    with caplog.at_level(logging.INFO):
        command("estimate", run, "--out", out)
    assert not any(line.startswith(("Step 1:", "Step 2:")) for line in caplog.messages)
    resumed = mpec.load_result(out).estimate
    assert resumed.parameter_values == pytest.approx(whole.parameter_values, rel=1e-7)


def test_a_checkpoint_is_not_used_once_the_data_have_changed(command, own, out, edit):
    call = "estimate", own, "--bootstrap", 6, "--workers", 1, "--out"
    stop(signal.SIGKILL, "3 of 6 draws", *call, out)
    edit(own.with_name("rents.csv"), "2.9,0.2", "2.9,0.25")
    command(*call, out)
    command(*call, out.with_name("whole"))
    assert tables(out) == tables(out.with_name("whole"))


@pytest.mark.parametrize("simulated", [False, True])
def test_a_command_that_runs_out_of_room_says_so_and_loses_nothing(
    command, run, out, simulated, monkeypatch
):
    import resource

    monkeypatch.setattr("sys.dont_write_bytecode", True)  # Python would keep half a .pyc.
    command("solve", run, "--out", out)
    before, limits = tables(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    # The kernel then refuses every larger file: a map, a checkpoint, or result.json.
    room = 10_000 if simulated else 1000
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        said = command("estimate", "demo" if simulated else run, "--out", out, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "free some space" in said.casefold()
    assert tables(out) == before
    command("audit", out, "--quick")
