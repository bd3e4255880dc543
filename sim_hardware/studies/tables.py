"""Rows as a Markdown table, which reads as well in a terminal."""

from collections.abc import Sequence

from irsd.wire.header import Json


def as_table(rows: Sequence[Json]) -> str:
    if not rows:
        return ""
    titles = [key.removesuffix("_s").removesuffix("_bytes").replace("_", " ") for key in rows[0]]
    lines = [titles, *([_cell(key, value) for key, value in row.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(key: str, value: object) -> str:
    if key.endswith("_bytes") and isinstance(value, int):
        return f"{value / 2**20:.2f} MiB"
    if not isinstance(value, float):
        return str(value)
    if key.endswith("_s"):
        return f"{value:.2f} s" if value >= 1 else f"{value * 1e3:.4g} ms"
    if key.endswith("_gap"):
        return f"{value:.3%}"
    return f"{value:.4f}" if key == "over_best_known" else f"{value:.3g}"
