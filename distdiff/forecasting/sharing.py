"""Work on a file's series, shared among the ranks. Only the main one needs the file."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from distdiff.config import Config
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.terminal import progress_bar
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading.large import Groups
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

    def _groups(self, scratch: Path) -> Groups | None:
        config = self.config
        linked = config.reading.related or config.data.whole_windows or self.future or self.given
        if linked or not self.path:
            return None
        return Groups.of(self.path.expanduser(), self.options, self.model.config.reading, scratch)

    def each(self, work: Work[T], *, whole: bool) -> Iterator[T]:
        """The main rank gets a result for the whole panel, or one for each group of a large table.

        The groups are the same on any number of ranks, and so are the results.
        """
        ranks = self.ranks
        with tempfile.TemporaryDirectory() as scratch, progress_bar() as bar:
            if whole or not (
                groups := ranks.patiently_from_main(lambda: self._groups(Path(scratch)))
            ):
                yield from [work(ranks.patiently_from_main(self._read), ranks)] * ranks.is_main
                return
            one, count = partial(self._on_group, work, groups.keys), len(groups.files)
            for done, (result, said) in enumerate(ranks.deal(one, iter(groups), count), 1):
                for message in said:
                    warnings.warn(message, stacklevel=1)
                bar.show("Groups of series", done, count)
                yield result

    def _on_group(self, work: Work[T], keys: list[str], rows: pa.Table) -> tuple[T, list]:
        """With its warnings, since only the main rank speaks."""
        options = self.options.model_copy(update={"id_column": tuple(keys)})
        with warnings.catch_warnings(record=True) as said:
            panel = self.model.read(rows.to_pandas(), options)
            return work(panel, Ranks.alone(self.ranks.device)), [one.message for one in said]
