"""Work on a file's series, shared among the ranks. Only the main one needs the file."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from distdiff.config import Config
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.terminal import progress_bar
from distdiff.errors import TooShortError, warn
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading import Part
from distdiff.reading.large import Groups, in_groups
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel

T = TypeVar("T")
Work = Callable[[Panel, Ranks], T]  # on a panel that all of these ranks hold


@dataclass(frozen=True)
class SharedSeries:
    model: TrainedModel
    config: Config
    path: Path | None
    """None stands for the data that the model was trained on."""
    options: ReadingConfig
    ranks: Ranks
    future: Path | None = None
    given: Path | None = None

    def _read(self) -> Panel:
        source = self.path or load_panel(self.config)
        return self.model.read(source, self.options, self.future, self.given)

    def _groups(self) -> AbstractContextManager[Groups | None]:
        config = self.config
        linked = config.reading.related or config.data.whole_windows or self.future or self.given
        if linked or not self.path:
            return nullcontext()
        read = partial(self.model.read_quietly, options=self.options)
        return in_groups(self.path.expanduser(), self.options, self.model.config.reading, read)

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
                yield from [work(ranks.patiently_from_main(self._read), ranks)] * ranks.is_main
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
            if refusal := ranks.patiently_from_main(
                lambda: idle[0] if len(idle) == count else None
            ):
                raise refusal
            for error in idle:
                warn(f"A group of series was left out. {error}")

    def _on_group(self, work: Work[T], part: Part) -> tuple[T | TooShortError, list[str]]:
        """With its warnings, since only the main rank speaks. That none of its series has enough
        values is an error only if no other group's has."""
        result: T | TooShortError
        with warnings.catch_warnings(record=True) as said:
            try:
                result = work(self.model.read(part, self.options), Ranks.alone(self.ranks.device))
            except TooShortError as error:
                result = error
        return result, [str(one.message) for one in said]
