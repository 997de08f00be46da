"""Figures, colours and files. Nothing here goes through pyplot, so no backend is chosen and nothing is kept."""

from collections.abc import Iterable
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pdereg.base.arrays import Floats
from pdereg.io.staging import replacing
from pdereg.plotting.options import Options

INK = "#22262b"
MUTED = "#667079"
BLANK = "#d9dde1"
ACCENT = "#c8452d"
LINE = "#2a6f97"
_DPI = 150


class Picture(Figure):
    """A figure that a notebook shows even though pyplot never saw it."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", bbox_inches="tight")
        return buffer.getvalue()


@dataclass(frozen=True, eq=False)
class Colours:
    """A colour map and the values at its ends."""

    cmap: Any
    low: float
    high: float

    @classmethod
    def of(cls, samples: Iterable[Floats], options: Options, cmap: str = "viridis") -> "Colours":
        """Colours that span `samples`; they diverge from 0 if the values go well to both sides of it."""
        values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        size = max(-low, high)
        if options.limits is not None:
            low, high = options.limits
        elif high - low <= 1e-7 * size:
            margin = 0.05 * size or 1.0
            low, high = low - margin, high + margin
        elif min(-low, high) > 0.4 * size:
            low, high = -size, size
        if options.cmap:
            return cls(options.cmap, low, high)
        return cls(matplotlib.colormaps["RdBu_r" if low == -high else cmap], low, high)

    @property
    def style(self) -> dict[str, Any]:
        """The keywords that give a matplotlib artist these colours."""
        return {"cmap": self.cmap, "norm": Normalize(self.low, self.high)}

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def are_dark(self, values: Floats) -> Any:
        return self.cmap((values - self.low) / (self.high - self.low))[:, :3] @ [0.3, 0.6, 0.1] < 0.33

    def add_bar(self, axes: list[Any], label: str, shown: Iterable[Floats]) -> None:
        """A colour bar beside `axes`, pointed at each end that some of the `shown` values pass."""
        values = np.concatenate(list(shown))
        slack = 1e-6 * (self.high - self.low)
        below = (values < self.low - slack).any()
        above = (values > self.high + slack).any()
        if below and above:
            extend = "both"
        elif below:
            extend = "min"
        elif above:
            extend = "max"
        else:
            extend = "neither"
        place: dict[str, Any] = {"ax": axes, "shrink": 0.85, "aspect": 26, "pad": 0.025}
        if len(axes) == 1:
            place = {"cax": axes[0].inset_axes([1.03, 0.06, 0.06, 0.88], box_aspect=22, anchor="W")}
        bar = axes[0].figure.colorbar(ScalarMappable(**self.style), extend=extend, **place)
        bar.set_label(label, color=INK, fontsize=10)
        bar.outline.set_visible(False)
        bar.ax.tick_params(colors=MUTED, labelsize=8, length=2)


def new_axes(options: Options, count: int, columns: int, size: tuple[float, float]) -> list[Any]:
    """The user's axes, or `count` panels of `size` inches in a new figure."""
    if options.ax is not None:
        return [options.ax]
    rows = -(-count // columns)
    inches = (columns * size[0] + 1.5, rows * size[1] + 1.1)
    figure = Picture(figsize=inches, dpi=110, layout="compressed", facecolor="white")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def tidy(axes: Any, xlabel: str = "", ylabel: str = "") -> None:
    """Quiet axes, so that the data stand out."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(BLANK)
    axes.tick_params(which="both", color=BLANK, labelcolor=MUTED, labelsize=8)
    axes.set_xlabel(xlabel, color=MUTED, fontsize=9)
    axes.set_ylabel(ylabel, color=MUTED, fontsize=9)


def finish(axes: list[Any], options: Options, title: str, notes: list[str]) -> Figure:
    """Add the title and the `notes` below, and save the figure if there is a path."""
    figure = axes[0].figure.figure
    title = title if options.title is None else options.title
    if options.ax is None:
        figure.suptitle(title, color=INK, fontsize=13)
        if notes:
            figure.supxlabel("\n".join(notes), color=MUTED, fontsize=8.5)
    else:
        axes[0].set_title(" · ".join(filter(None, [title, axes[0].get_title()])), color=INK, fontsize=12)
        axes[0].set_xlabel("\n".join(filter(None, [axes[0].get_xlabel(), *notes])), color=MUTED, fontsize=8.5)
    if options.path is not None:
        with replacing(options.path) as temporary:
            figure.savefig(temporary, dpi=_DPI, bbox_inches="tight", pad_inches=0.15)
    return figure
