"""`distdiff study`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from distdiff.cli import options as flag
from distdiff.config.files import shipped
from distdiff.config.loading import parse_assignments
from distdiff.display.tables import to_markdown
from distdiff.display.terminal import grid, out, progress_bar, say
from distdiff.settings import Settings, given
from distdiff.storage import refuse_overwriting
from distdiff.studies.spec import Budget, Study
from distdiff.tuning.request import parse_datasets, parse_horizons

if TYPE_CHECKING:
    from distdiff.studies.cache import Cache


def _list_studies() -> None:
    for path in sorted(shipped("configs/studies").glob("*.yaml")):
        out.print(f"{path.stem:<14}{Study.read(str(path)).title}")


def _run(study: Study, cache: "Cache", folder: Path, address: str | None, *, serial: bool) -> None:
    from distdiff.methods.plugins import pack_plugins, unpack_plugins
    from distdiff.runtime.parallel import run_parallel
    from distdiff.runtime.threads import tune_process, usable_cores
    from distdiff.studies.run import run_study

    def execute(label: str, jobs: Sequence[Callable[[], None]], together: bool) -> None:
        on_ray = together and not serial and (address or min(len(jobs), usable_cores()) > 1)
        prepare = partial(unpack_plugins, pack_plugins())
        ended = run_parallel(jobs, prepare, address) if jobs and on_ray else (job() for job in jobs)
        with progress_bar() as bar:
            bar.show(label, 0, len(jobs))
            for done, _ in enumerate(ended, 1):
                bar.show(label, done, len(jobs))

    tune_process(study.overrides.get("runtime.threads"))
    run_study(study, cache, folder, execute)


@flag.with_flags("training.max_steps")
def study(
    flags: Settings,
    names: Annotated[
        list[str] | None, Argument(help="Studies or their files; none lists them.", metavar="NAME")
    ] = None,
    dataset: Annotated[
        str | None, Option(help="Other benchmarks, or all.", metavar="NAME[,NAME...]")
    ] = None,
    horizons: Annotated[str | None, Option(help="Other horizons.", metavar="LIST")] = None,
    seeds: Annotated[
        int | None, Option(min=1, help="Train so many, and show their deviation.", metavar="N")
    ] = None,
    budget: Annotated[
        str | None, Option(help="Smaller sizes: `cpu`, or a file of your own.", metavar="NAME")
    ] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    results: Annotated[
        Path, Option("--out", help="Gets a folder per study.", metavar="DIR")
    ] = Path("runs/studies"),
    runs: Annotated[
        Path, Option(help="Trained models, which studies share.", metavar="DIR")
    ] = Path("runs/studies/models"),
    reuse: Annotated[
        bool, Option("--reuse", help="Keep models that were trained before the code changed.")
    ] = False,
    report: Annotated[
        bool, Option("--report", help="Only remake tables and figures from the result files.")
    ] = False,
    serial: Annotated[bool, Option("--serial", help="One job at a time, without Ray.")] = False,
    address: flag.Address = None,
) -> None:
    """Reproduce a table or figure of the paper. Finished runs are reused, others resumed."""
    if not names:
        _list_studies()
        return
    axes = {
        "data.dataset": dataset and parse_datasets(dataset),
        "data.horizon": horizons and parse_horizons(horizons),
        "training.seed": seeds and list(range(seeds)),
    }
    overrides = flags | parse_assignments(assignments or [])
    changes = given(axes), overrides, Budget.read(budget) if budget else None
    studies = {Path(name).stem: Study.read(name).varied(*changes) for name in names}
    for name, one in studies.items():  # a wrong setting is refused before anything trains
        for model in one.models():
            one.scorings(model.config)
        refuse_overwriting([results / name / file for file in one.outputs], one.data_files)

    from distdiff.studies.cache import Cache
    from distdiff.studies.report import write_report

    cache = Cache(runs, reuse=reuse)
    for name, one in studies.items():
        say(one.title, "bold")
        if not report:
            _run(one, cache, results / name, address, serial=serial)
        for rows in write_report(one, results / name):
            # Too wide for the terminal, Markdown's lines still read better than folded cells.
            fits = sum(3 + max(map(len, column)) for column in zip(*rows, strict=True)) <= out.width
            out.print(grid(rows) if fits else to_markdown(rows), soft_wrap=not fits)
        say(f"Saved {results / name}.")
