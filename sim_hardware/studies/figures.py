"""A figure of curves in panels, which is saved as CSV and, with Matplotlib, as a picture."""

import csv
import importlib.util
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

NO_PLOTS = "Matplotlib is missing, so only CSV is written. In a clone: pip install '.[plots]'"
DASHES = ("-", "--", ":", "-.")  # one for each variant
MARKERS = "osv^D"  # one for each scheme


class Curve(NamedTuple):
    """One line in a panel. Those of one `scheme` share a colour, and of one `variant` a dash."""

    panel: str
    scheme: str
    variant: str
    x: list[float]
    y: list[float]

    @property
    def label(self) -> str:
        return ", ".join(word for word in (self.scheme, self.variant) if word)


@dataclass
class Figure:
    """Curves that share their axes. `name` is the stem of its files."""

    name: str
    title: str
    x_label: str
    y_label: str = "latency (ms)"
    log_x: bool = False
    curves: list[Curve] = field(default_factory=list)

    def add(
        self, scheme: str, x: ArrayLike, y: ArrayLike, variant: str = "", panel: str = ""
    ) -> None:
        """Add a curve."""
        self.curves.append(
            Curve(panel, scheme, variant, np.asarray(x).tolist(), np.asarray(y).tolist())
        )

    def curve(self, scheme: str, variant: str = "", panel: str = "") -> dict[float, float]:
        """Return a curve's y for each of its x."""
        for curve in self.curves:
            if (curve.scheme, curve.variant, curve.panel) == (scheme, variant, panel):
                return dict(zip(curve.x, curve.y, strict=True))
        raise KeyError(f"{self.name} has no curve {(scheme, variant, panel)}")

    def save(self, folder: Path) -> None:
        """Write NAME.csv, with a row for each point, and NAME.png if Matplotlib is there."""
        with (folder / f"{self.name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["panel", "scheme", "variant", self.x_label, self.y_label])
            for curve in self.curves:
                for x, y in zip(curve.x, curve.y, strict=True):
                    writer.writerow([curve.panel, curve.scheme, curve.variant, x, f"{y:.6g}"])
        if can_plot():
            self._plot(folder / f"{self.name}.png")

    def _plot(self, path: Path) -> None:
        from matplotlib.figure import Figure as Canvas
        from matplotlib.ticker import MaxNLocator

        panels = _distinct(curve.panel for curve in self.curves)
        schemes = _distinct(curve.scheme for curve in self.curves)
        variants = _distinct(curve.variant for curve in self.curves)
        across = min(len(panels), 2)
        down = math.ceil(len(panels) / across)
        canvas = Canvas((2.6 + 4.6 * across, 0.6 + 3.6 * down), dpi=100, layout="constrained")
        grid = canvas.subplots(down, across, squeeze=False)
        axes_of = dict(zip(panels, grid.flat, strict=False))

        legend = {}
        for curve in self.curves:
            scheme = schemes.index(curve.scheme)
            variant = variants.index(curve.variant)
            # The first scheme has large open markers, so that it shows under a curve just like it.
            [line] = axes_of[curve.panel].plot(
                curve.x,
                curve.y,
                color=f"C{scheme}",
                linestyle=DASHES[variant % len(DASHES)],
                marker=MARKERS[scheme % len(MARKERS)],
                markersize=6 if scheme == 0 else 3.5,
                fillstyle="none" if scheme == 0 else "full",
            )
            legend[curve.label] = line

        for panel, axes in axes_of.items():
            axes.set(title=panel, xlabel=self.x_label, ylabel=self.y_label)
            axes.grid(alpha=0.3)
            if self.log_x:
                axes.set_xscale("log")
            elif all(isinstance(x, int) for x in self.curves[0].x):
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.suptitle(self.title)
        canvas.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
        canvas.savefig(path)


def _distinct(names: Iterable[str]) -> list[str]:
    """Return each name once, in the order in which they first come."""
    return list(dict.fromkeys(names))


def can_plot() -> bool:
    """Tell whether Matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None
