"""What every plot shares. Without pyplot, figures need no screen or global state."""

import io
import re
import warnings
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from distdiff.errors import unknown
from distdiff.storage import check_output, write_output

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]")


def panels(rows: int, columns: int, size: tuple[float, float] = (5.0, 3.4)) -> Figure:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    for axes in figure.subplots(rows, columns, squeeze=False).flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
    return figure


def image_format(path: Path) -> str:
    check_output(path)
    kind = path.suffix.lower().lstrip(".") or "png"
    kinds = FigureCanvasBase.get_supported_filetypes()
    if kind not in kinds:
        raise unknown("plot format", kind, ["png", "pdf", "svg", "jpg"])
    return kind


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=(kind := image_format(path)))
    # Matplotlib copies every label into an SVG as a comment, whatever its characters.
    write_output(
        path, _NOT_XML.sub(b" ", buffer.getvalue()) if kind == "svg" else buffer.getvalue()
    )
