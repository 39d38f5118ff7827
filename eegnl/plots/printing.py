"""From a sketch to SVG or PNG, through Matplotlib, so that no browser is needed."""

import io
import re
import textwrap
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from eegnl.plots.sketch import BLUE, INK, Axis, Dots, Marks, Picture, Shape, Sketch, Words

# A sketch is measured in CSS pixels. At this scale it is one journal column (89 mm) wide.
_WIDTH = 440  # px
_PER_INCH = 125  # px
_POINT = 72 / _PER_INCH  # of one px

_STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.titlesize": 8,
    "axes.titleweight": "bold",
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 6.5,
    "text.parse_math": False,  # a name with dollar signs is no formula
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "eegnl",  # the same figure gives the same file
}
_NOT_STYLE = ("backend", "interactive", "toolbar")
# Matplotlib's settings and fonts are shared by all threads.
_lock = threading.RLock()


def figure_bytes(sketch: Sketch, kind: str, dpi: int = 300) -> bytes:
    """The sketch as a file of `kind` "svg" or "png". In an SVG, `dpi` is that of its pictures."""
    file = io.BytesIO()
    with _lock, _settings(), warnings.catch_warnings():
        if kind == "svg":  # the reader's fonts will draw it
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        metadata = {"Date": None, "Creator": "eegnl"} if kind == "svg" else {"Software": "eegnl"}
        to_matplotlib(sketch).savefig(file, format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


def to_matplotlib(sketch: Sketch) -> Figure:
    width, height = (_WIDTH, sketch.height)
    if sketch.square:
        width, height = sketch.frame[0] + 130, sketch.frame[1] + (90 if sketch.x.label else 45)
    if sketch.x.names:  # slanted names get room of their own
        height += 5 * max(0, max(len(_short(name)) for name in sketch.x.names) - 4)
    with _lock, _settings():
        figure = Figure((width / _PER_INCH, (height + 20) / _PER_INCH), layout="constrained")
        axes = figure.add_subplot()
        entries = []
        for order, layer in enumerate(sketch.layers):
            if isinstance(layer, Picture):
                _picture(axes, layer, order)
            elif (artist := _marks(axes, layer, order)) and layer.legend:
                entries.append((artist, _printable(layer.legend)))
        _set_axis(axes, "x", sketch.x)
        _set_axis(axes, "y", sketch.y)
        if sketch.square:
            axes.set_box_aspect(sketch.frame[1] / sketch.frame[0])
        # Matplotlib's own wrapping would read dollar signs as a formula.
        title = textwrap.fill(_printable(sketch.title), int(figure.get_figwidth() * 14))
        figure.suptitle(title, x=0.02, ha="left", size=8, weight="bold")
        if entries:
            _legend(figure, entries)
    return figure


def _settings() -> Any:
    """Matplotlib's defaults under ours, whatever the user has set for their own plots."""
    defaults = {k: v for k, v in mpl.rcParamsDefault.items() if not k.startswith(_NOT_STYLE)}
    return mpl.rc_context({**defaults, **_STYLE})


def _printable(text: str) -> str:
    """XML has no place for control characters."""
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text)


def _picture(axes: Axes, layer: Picture, order: int) -> None:
    # A head is a smooth field, but each cell of a matrix is one value.
    smooth = bool(np.isnan(layer.values).any() and layer.x == layer.y == (-1, 1))
    image = axes.imshow(
        layer.values,
        "RdBu_r" if layer.signed else "YlOrRd",
        vmin=layer.scale[0],
        vmax=layer.scale[1],
        origin="lower",
        extent=(*layer.x, *layer.y),
        aspect="auto",
        interpolation="bilinear" if smooth else "nearest",
        zorder=order,
    )
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0.1, 0.03, 0.8)))
    bar.set_ticks(MaxNLocator(4, symmetric=layer.signed, steps=[1, 2, 5, 10]))
    bar.formatter = FuncFormatter(_number)
    bar.set_label(_printable(layer.label))
    bar.ax.spines["outline"].set_visible(False)


def _marks(axes: Axes, layer: Marks, order: int) -> Any:
    """Draw a layer, and return what stands for it in a legend."""
    x, y, style = np.asarray(layer.x, float), np.asarray(layer.y, float), layer.style
    if isinstance(layer, Words):
        size = float(str(style.get("text_font_size", "11px")).removesuffix("px")) * _POINT
        look = {"color": style.get("text_color", INK), "ha": style.get("text_align", "center")}
        for across, up, name in zip(x, y, layer.names or (), strict=False):
            if np.isfinite([across, up]).all():
                axes.text(
                    across, up, _printable(name), va="center", size=size, clip_on=True, **look
                )
        return None
    fill, line = _paint(style, "fill"), _paint(style, "line")
    width = style.get("line_width", 2 if type(layer) not in (Dots, Shape) else 1) * _POINT
    if isinstance(layer, Shape):
        return axes.fill(x, y, facecolor=fill, edgecolor=line, linewidth=width, zorder=order)[0]
    if isinstance(layer, Dots):
        size = style.get("size", 4) * _POINT
        return axes.plot(x, y, "o", ms=size, mfc=fill, mec=line, mew=width, zorder=order)[0]
    dash = style.get("line_dash", "solid")
    dash = "dashdot" if dash == "dotdash" else dash if isinstance(dash, str) else (0, tuple(dash))
    return axes.plot(x, y, color=line, linewidth=width, linestyle=dash, zorder=order)[0]


def _paint(style: Mapping[str, Any], part: str) -> Any:
    """Bokeh's colour and opacity of a glyph's "fill" or "line", as RGBA."""
    colour = style.get(f"{part}_color", style.get("color", BLUE))
    return mpl.colors.to_rgba(colour or "none", style.get(f"{part}_alpha", style.get("alpha")))


def _set_axis(axes: Axes, side: str, axis: Axis) -> None:
    drawn = axes.xaxis if side == "x" else axes.yaxis
    axes.set(**{f"{side}scale": "log" if axis.log else "linear"})
    if axis.limits[0] != axis.limits[1]:
        axes.set(**{f"{side}lim": axis.limits})
    drawn.set_minor_locator(NullLocator())
    if not axis.label:
        drawn.set_visible(False)
        axes.spines["bottom" if side == "x" else "left"].set_visible(False)
        return
    drawn.set_label_text(_printable(axis.label))
    if axis.names is not None:
        step = max(1, round(len(axis.names) / max(axis.most_names, 16)))
        places = range(0, len(axis.names), step)
        look: dict[str, Any] = {"size": 4.5} if axis.small else {}
        if side == "x" and (axis.small or axis.most_names > 5):
            slant = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
            look |= {"rotation": 90} if axis.small else slant
        drawn.set_ticks(places, [_short(axis.names[place]) for place in places], **look)
        axes.set(**{f"{side}lim": axis.limits})  # ticks beyond them would have widened them
        return
    drawn.set_major_formatter(FuncFormatter(_number))
    if axis.numbers is not None:
        drawn.set_major_locator(FixedLocator(list(axis.numbers)))
    elif axis.log:
        drawn.set_major_locator(LogLocator(numticks=6))
    else:
        drawn.set_major_locator(MaxNLocator(axis.n_ticks or 6, steps=[1, 2, 5, 10]))


def _short(name: str) -> str:
    return _printable(name if len(name) <= 24 else f"{name[:23]}…")


def _number(value: float, _: Any) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value + 0.0:.5g}").replace("-", "−")


def _legend(figure: Figure, entries: list[tuple[Any, str]]) -> None:
    """Under the plot, where it hides nothing."""
    room = figure.get_figwidth() * 19  # characters
    columns = int(np.clip(room // (max(len(label) for _, label in entries) + 6), 1, len(entries)))
    legend = figure.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),  # Matplotlib would skip a name that starts with an underscore
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=1.6,
        columnspacing=1.2,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)
