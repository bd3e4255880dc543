"""Prints rows as a Markdown table, which reads as well in a terminal.

A row is a dict whose keys are the columns. The end of a key gives its format: `_s` is a time,
`_bytes` a size, and `_gap` a share that is shown in percent.
"""

from collections.abc import Sequence

from irsd.wire.header import Json


def as_table(rows: Sequence[Json]) -> str:
    """Return the rows as a table with aligned columns. All rows have the same keys."""
    if not rows:
        return ""
    titles = [_title(key) for key in rows[0]]
    body = [[_cell(key, value) for key, value in row.items()] for row in rows]
    widths = [max(map(len, column)) for column in zip(titles, *body, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(_line(cells, widths) for cells in (titles, rule, *body))


def _title(key: str) -> str:
    return key.removesuffix("_s").removesuffix("_bytes").replace("_", " ")


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
    return f"| {' | '.join(padded)} |"


def _cell(key: str, value: object) -> str:
    if key.endswith("_bytes") and isinstance(value, int):
        return f"{value / 2**20:.2f} MiB"
    if not isinstance(value, float):
        return str(value)
    if key.endswith("_s"):
        return f"{value:.2f} s" if value >= 1 else f"{value * 1e3:.4g} ms"
    if key.endswith("_gap"):
        return f"{value:.3%}"
    if key == "over_best_known":
        return f"{value:.4f}"
    return f"{value:.3g}"
