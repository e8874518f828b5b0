"""`distdiff doctor`."""

import json
from collections import Counter
from typing import Annotated, Any

from typer import Exit, Option

from distdiff.cli import options as flag
from distdiff.cli.training import joined
from distdiff.config import Config, changed
from distdiff.display.terminal import grid, out, progress_bar, say


def _show(report: dict[str, Any], *, compiled: bool) -> None:
    out.print(
        ", ".join(f"{name} {number}" for name, number in report["versions"].items() if number)
    )
    for device, count in Counter(report["devices"]).items():
        out.print(f"{count} x {device}, {report['precision']}")
    rows = [["Check", "Network", "Difference", "Limit", "Result"]]
    for one in report["checks"]:
        figures = (
            "" if one.get(key) is None else f"{one[key]:.1g}" for key in ("difference", "limit")
        )
        rows.append([one["check"], one["family"], *figures, "ok" if one["passed"] else "FAILED"])
    speeds = [["Rows per second", "Not compiled", "Compiled", "As a CUDA graph"]]
    for one in report["timings"]:
        figures = (f"{one[key]:,}" if one[key] else "–" for key in ("eager", "compiled"))
        replayed = one.get("graphs", "–")
        speeds.append([one["preset"], *figures, "yes" if replayed is True else replayed])
    out.print("", grid(rows), "", grid(speeds))
    for one in (one for one in report["timings"] if "error" in one):
        say(f"Could not time {one['preset']}: {one['error']}")
    if not compiled:
        say("--compile also times compiled steps. On a CPU, compiling them takes several minutes.")
    for one in (one for one in report["checks"] if not one["passed"]):
        say(f"Failed: {one['check']} {one['family']}".strip() + f". {one['remedy']}", "red")


def doctor(
    compiled: Annotated[
        bool | None,
        Option("--compile/--no-compile", help="Time compiled steps too: the default on GPUs."),
    ] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    as_json: flag.Json = False,
) -> None:
    """Check that training is right on this machine, alone or under a launcher, and time it."""
    asked = changed(Config(), flag.assigned(assignments, ("runtime.",)))
    with joined(asked) as ranks, progress_bar() as bar:
        from distdiff.doctor.report import diagnose

        compiled = ranks.device.type == "cuda" if compiled is None else compiled
        report = diagnose(asked, ranks, compiled=compiled, progress=bar.show)
        if not as_json:
            _show(report, compiled=compiled)
        elif ranks.is_main:
            print(json.dumps(report, indent=2), flush=True)
    raise Exit(0 if report["passed"] else 1)
