"""Describe the commands as `--help` shows them, and compare two such descriptions."""

import io
import re
import runpy
from contextlib import redirect_stdout, suppress
from unittest.mock import patch


def help_sections(command):
    """The entries under each heading, as what is typed and what is said of it."""
    with (
        patch("sys.argv", [*command.split(), "--help"]),
        redirect_stdout(io.StringIO()) as shown,
        suppress(SystemExit),
    ):
        runpy.run_module("mpec", run_name="__main__")
    text = re.sub(r"\n {3,}", "  ", shown.getvalue())
    sections = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {
        heading: [line.strip().partition("  ")[::2] for line in lines.splitlines()]
        for heading, lines in sections
    }


def describe(command="mpec"):
    """By command: its arguments in order, and whether each flag takes a value and is required."""
    sections = help_sections(command)
    arguments, flags = [], {}
    for _, said in sections.get("Arguments", ()):
        default = re.search(r"\[default: +(.*?)\]", said)
        arguments.append(
            "required" if "[required]" in said else default[1] if default else "optional"
        )
    for typed, said in sections.get("Options", ()):
        words = re.split(r"[, /]+", typed)
        kind = "switch" if words[-1].startswith("-") else "value"
        kind = f"required {kind}" if "[required]" in said else kind
        flags |= {word: kind for word in words if word.startswith("-")}
    names = [typed.split()[0] for typed, _ in sections.get("Arguments", ())]
    found = {
        command: {"arguments": list(map(list, zip(names, arguments, strict=True))), "flags": flags}
    }
    for name, _ in sections.get("Commands", ()):
        found |= describe(f"{command} {name}")
    return found


def breaches(promised, today):
    found = []
    for command, then in promised.items():
        if command in today:
            found += [f"{command} {fault}" for fault in differences(then, today[command])]
        else:
            found.append(f"{command} is gone")
    return found


def differences(then, now):
    for at, (name, need) in enumerate(then["arguments"]):
        new_name, new_need = now["arguments"][at] if at < len(now["arguments"]) else ("", "")
        # An argument may come to take more: RUN may become DIR|RUN.
        if not set(name.split("|")) <= set(new_name.split("|")):
            yield f"no longer takes {name} as argument {at + 1}"
        elif need not in ("required", new_need):
            yield f"has changed {name} from {need} to {new_need}"
    for name, need in now["arguments"][len(then["arguments"]) :]:
        if need == "required":
            yield f"now requires {name}"
    for flag, kind in then["flags"].items():
        if now["flags"].get(flag) not in (kind, kind.removeprefix("required ")):
            yield f"no longer takes {flag} as a {kind}"
    for flag, kind in now["flags"].items():
        if kind.startswith("required") and flag not in then["flags"]:
            yield f"now requires {flag}"
