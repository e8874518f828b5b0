"""Run a page's examples as a reader would. Any `text` block after one holds what it prints."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
_EXAMPLE = re.compile(
    r"```(python|console)\n((?:(?!```).)*)```\n(?:\n```text\n((?:(?!```).)*)```\n)?", re.DOTALL
)


def _printed(kind: str, code: str, names: dict[str, Any]) -> str:
    if kind == "python":
        with redirect_stdout(io.StringIO()) as output:
            exec(code, names)
        return output.getvalue()
    commands = ([sys.executable, "-m", *shlex.split(line)] for line in code.splitlines())
    environment = os.environ | {"COLUMNS": "90", "PYTHONUTF8": "1"}
    return "".join(
        subprocess.run(
            command, env=environment, check=True, stdout=subprocess.PIPE, encoding="utf-8"
        ).stdout
        for command in commands
    )


def with_outputs(text: str, folder: Path) -> str:
    """The page with fresh outputs, after running it in an empty folder."""
    names: dict[str, Any] = {}

    def run(match: re.Match[str]) -> str:
        lines = _printed(match[1], match[2], names).rstrip().splitlines()
        lines = [] if match[3] is None else lines
        shown = "".join(f"{line.rstrip()}\n" for line in lines)
        return f"```{match[1]}\n{match[2]}```\n" + f"\n```text\n{shown}```\n" * bool(shown)

    shutil.copytree(ROOT / "examples", folder / "examples")
    with chdir(folder):
        return _EXAMPLE.sub(run, text)
