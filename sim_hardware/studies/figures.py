"""A figure as data, saved as CSV and as a picture."""

import csv
import importlib.util
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

NO_PLOTS = "Matplotlib is missing, so only CSV is written. In a clone: pip install '.[plots]'"
DASHES = ("-", "--", ":", "-.")
MARKERS = "osv^D"


class Curve(NamedTuple):
    """Curves of one `scheme` share a colour, and those of one `variant` a dash."""

    panel: str
    scheme: str
    variant: str
    x: list[float]
    y: list[float]


@dataclass
class Figure:
    name: str
    title: str
    x_label: str
    y_label: str = "latency (ms)"
    log_x: bool = False
    curves: list[Curve] = field(default_factory=list)

    def add(
        self, scheme: str, x: ArrayLike, y: ArrayLike, variant: str = "", panel: str = ""
    ) -> None:
        self.curves.append(
            Curve(panel, scheme, variant, np.asarray(x).tolist(), np.asarray(y).tolist())
        )

    def curve(self, scheme: str, variant: str = "", panel: str = "") -> dict[float, float]:
        found = next(c for c in self.curves if c[:3] == (panel, scheme, variant))
        return dict(zip(found.x, found.y, strict=True))

    def save(self, folder: Path) -> None:
        with (folder / f"{self.name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["panel", "scheme", "variant", self.x_label, self.y_label])
            for curve in self.curves:
                points = zip(curve.x, curve.y, strict=True)
                writer.writerows([*curve[:3], x, f"{y:.6g}"] for x, y in points)
        if can_plot():
            self._plot(folder / f"{self.name}.png")

    def _plot(self, path: Path) -> None:
        from matplotlib.figure import Figure as Canvas
        from matplotlib.ticker import MaxNLocator

        panels, schemes, variants = (
            list(dict.fromkeys(curve[part] for curve in self.curves)) for part in (0, 1, 2)
        )
        across = min(len(panels), 2)
        down = -(-len(panels) // across)
        canvas = Canvas((2.6 + 4.6 * across, 0.6 + 3.6 * down), dpi=100, layout="constrained")
        axes = dict(zip(panels, canvas.subplots(down, across, squeeze=False).flat, strict=False))
        legend = {}
        for curve in self.curves:
            scheme, variant = schemes.index(curve.scheme), variants.index(curve.variant)
            (legend[", ".join(filter(None, curve[1:3]))],) = axes[curve.panel].plot(
                curve.x,
                curve.y,
                color=f"C{scheme}",
                linestyle=DASHES[variant % len(DASHES)],
                marker=MARKERS[scheme % len(MARKERS)],
                markersize=6 if scheme == 0 else 3.5,
                fillstyle="none" if scheme == 0 else "full",
            )
        for panel, own in axes.items():
            own.set(title=panel, xlabel=self.x_label, ylabel=self.y_label)
            own.grid(alpha=0.3)
            if self.log_x:
                own.set_xscale("log")
            elif all(isinstance(x, int) for x in self.curves[0].x):
                own.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.suptitle(self.title)
        canvas.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
        canvas.savefig(path)


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None
