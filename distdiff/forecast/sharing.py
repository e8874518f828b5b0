"""Work on a file's series, shared among the ranks. Only the main one needs the file."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.terminal import progress_bar
from distdiff.errors import TooShortError, warn
from distdiff.forecast.export import write_table
from distdiff.forecast.forecaster import Forecaster
from distdiff.forecast.inputs import read_for, read_quietly
from distdiff.forecast.reading import Part
from distdiff.forecast.reading.large import Groups, in_groups
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel

T = TypeVar("T")
Work = Callable[[Forecaster, Panel], T]


@dataclass(frozen=True)
class SharedSeries:
    model: Model
    path: Path | None
    """None stands for the data that the model was trained on."""
    options: ReadingConfig
    ranks: Ranks
    future: Path | None = None
    given: Path | None = None

    def _read(self) -> Panel:
        source = self.path or load_panel(self.model.config)
        return read_for(self.model, source, self.future, self.given, self.options)

    def _groups(self) -> AbstractContextManager[Groups | None]:
        config = self.model.config
        linked = config.reading.related or config.data.whole_windows or self.future or self.given
        if linked or not self.path:
            return nullcontext()
        read = partial(read_quietly, self.model, options=self.options)
        return in_groups(self.path.expanduser(), self.options, config.reading, read)

    def each(self, work: Work[T], *, whole: bool) -> Iterator[T]:
        """The main rank gets a result for the whole panel, or one for each group of a large table.

        The groups are the same on any number of ranks, and so are the results.
        """
        ranks, groups = self.ranks, None

        def cut() -> int:
            nonlocal groups
            groups = stack.enter_context(self._groups())
            return len(groups or ())

        with ExitStack() as stack, progress_bar() as bar:
            if whole or not (count := ranks.patiently_from_main(cut)):
                panel = ranks.patiently_from_main(self._read)
                yield from [work(Forecaster._on_ranks(self.model, ranks), panel)] * ranks.is_main
                return
            outcomes = ranks.deal(partial(self._on_group, work), iter(groups or ()), count)
            idle = []
            for done, (result, said) in enumerate(outcomes, 1):
                for message in [*(groups.whole.warnings if groups and done == 1 else ()), *said]:
                    warn(message)
                bar.show("Groups of series", done, count)
                if isinstance(result, TooShortError):
                    idle.append(result)
                else:
                    yield result
            if ranks.patiently_from_main(lambda: len(idle) == count):
                raise ranks.from_main(lambda: idle[0])
            for error in idle:
                warn(f"A group of series was left out. {error}")

    def write(
        self, path: Path | None, work: Work[tuple], note: Callable[..., None], *, whole: bool
    ) -> None:
        """Write the tables that the work gives first. `note` is shown all that it gives."""

        def tables() -> Iterator[pd.DataFrame]:
            for result in self.each(work, whole=whole):
                note(*result)
                yield result[0]

        write_table(tables(), path)

    def _on_group(self, work: Work[T], part: Part) -> tuple[T | TooShortError, list[str]]:
        """Work on one group, and return its warnings too, since only the main rank speaks.

        That none of its series has enough values is an error only if no other group's has.
        """
        result: T | TooShortError
        with warnings.catch_warnings(record=True) as said:
            try:
                alone = Forecaster._on_ranks(self.model, Ranks.alone(self.ranks.device))
                result = work(alone, read_for(self.model, part, options=self.options))
            except TooShortError as error:
                result = error
        return result, [str(one.message) for one in said]
