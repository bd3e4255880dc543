"""What all figures share: their style, their labels, and how they are made and saved.

Matplotlib is an optional extra and is slow to load, so it is imported only to draw.
"""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irsd.errors import missing_extra
from irsd.files.common.saving import check_destination, replacing
from irsd.model.values import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The kinds of file that a figure can be saved as.
SUFFIXES = (".png", ".pdf", ".svg")
# The resolution of a figure for a paper.
PAPER_DPI = 300
# Matplotlib's settings for a journal's figure. A $ in a user's text is no maths.
PAPER_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 0.9,
    "text.parse_math": False,
}
# Okabe and Ito's colours, which readers who are colour-blind can tell apart too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
# A marker for each colour, so that curves differ in grey print too.
MARKERS = "os^DvP<X"
# The most characters of a label where there is little room, as under a tick.
SHORT_LABEL = 16


def new_figure(path: Path, width: float, height: float, dpi: int = 130) -> "Figure":
    """Return an empty figure of so many inches, having checked that it can be saved as `path`."""
    check_destination(path, SUFFIXES)
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise missing_extra("Matplotlib", "plots") from error
    return Figure((width, height), dpi=dpi, layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    """Save a figure, in the format that the path's suffix names."""
    import matplotlib

    with (
        replacing(path) as file,
        # TrueType, since publishers refuse the Type 3 fonts that are the default.
        matplotlib.rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format=path.suffix[1:].lower())


@contextlib.contextmanager
def for_paper(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """Give a figure in a journal's style to draw in, and then save it."""
    figure = new_figure(path, *inches, dpi=PAPER_DPI)
    import matplotlib

    with matplotlib.rc_context(PAPER_STYLE):
        yield figure
        save_figure(figure, path)


def as_label(text: str, most: int = 40) -> str:
    """Return a user's text as a label, cut to `most` characters."""
    label = printable(text).removeprefix("'")  # which keeps a CSV's cell from being a formula
    if len(label) > most:
        label = label[: most - 1] + "…"
    if label.startswith("_"):  # a legend would leave it out
        label = f" {label}"
    return label
