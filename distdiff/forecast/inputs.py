"""Read new data for a model: as its training data was read, wherever that applies."""

import os
from contextlib import suppress

from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.forecast.reading import Part, Source, read_future, read_given, read_panel
from distdiff.model.model import Model


def _own_file(model: Model, source: Source | Part, options: ReadingConfig) -> Panel | None:
    """Read the source as the model's training file was read, and return it if it is that file."""
    if model.source and isinstance(source, str | os.PathLike):
        earlier = ReadingConfig(**model.config.reading.model_dump() | model.source["options"])
        with suppress(DistdiffError):
            panel = read_panel(source, options, earlier)
            return panel if panel.fingerprint == model.source["sha256"] else None
    return None


def read_quietly(model: Model, source: Source | Part, options: ReadingConfig) -> Panel:
    """Read a table, and leave its warnings in the panel."""
    earlier = model.config.reading
    try:
        panel = read_panel(source, options, earlier)
    except DistdiffError:
        if not (own := _own_file(model, source, options)):
            raise
        panel = own
    if (panel.names, panel.frequency) != (model.names, model.frequency):
        panel = _own_file(model, source, options) or panel
    # A stretch of working hours may look like all hours, and the other way round.
    if model.fitted and model.calendar.differs_in_week_only(panel.calendar):
        earlier = earlier.model_copy(update={"frequency": model.frequency})
        return read_panel(source, options, earlier)
    return panel


def read_for(
    model: Model,
    source: Source | Part,
    future: Source | None = None,
    given: Source | None = None,
    options: ReadingConfig | None = None,
) -> Panel:
    """Read a table with those that go with it, and warn of what is doubtful."""
    options = options or ReadingConfig()
    panel = source if isinstance(source, Panel) else read_quietly(model, source, options).warned()
    both = model.config.reading.model_copy(update=options.model_dump(exclude_defaults=True))
    panel = panel if future is None else read_future(panel, future, both)
    return panel if given is None else read_given(panel, given, both)
