"""From a sketch to a HoloViews object."""

from typing import Any

import holoviews as hv
import numpy as np

from eegnl.plots.backend import load_backend
from eegnl.plots.figure import Finish, LiveFigure, columns, plain
from eegnl.plots.sketch import Dots, Marks, Picture, Shape, Sketch

HEIGHT = 300  # px
SQUARE = 210  # px, the side of a square sketch's frame


def to_holoviews(sketch: Sketch) -> hv.Overlay:
    load_backend()

    def finish(plot: Any, _: Any) -> None:
        if "finish" not in plot.handles:  # a hook also runs at each update
            plot.handles["finish"] = Finish(plot, sketch)

    return _overlay(sketch, finish)


def to_figure(sketch: Sketch) -> LiveFigure:
    """Render through HoloViews once, and keep the handles that later sketches need."""
    plot = hv.renderer("bokeh").get_plot(_overlay(sketch))
    return LiveFigure(plot, sketch)


def _overlay(sketch: Sketch, *hooks: Any) -> hv.Overlay:
    size: dict[str, Any] = {"responsive": True, "height": HEIGHT}
    if sketch.square:
        size = {"frame_width": SQUARE, "frame_height": SQUARE}
    first, *rest = map(_element, sketch.layers)
    # An overlay takes these from its first element, and so does plot * hv.VLine(0).
    first = first.opts(
        backend="bokeh",
        title=plain(sketch.title).replace("{", "{{").replace("}", "}}"),
        xlabel=plain(sketch.x.label),
        ylabel=plain(sketch.y.label),
        logx=sketch.x.log,
        xlim=sketch.x.limits,
        ylim=sketch.y.limits,
        xaxis="bottom" if sketch.x.label else None,
        yaxis="left" if sketch.y.label else None,
        show_frame=not sketch.square,
        shared_axes=False,
        fontsize={"title": "14px", "labels": "12px"},
        **size,
    )
    return hv.Overlay([first, *rest]).opts(backend="bokeh", hooks=list(hooks), show_legend=False)


def _element(layer: Marks | Picture) -> hv.Element:
    if isinstance(layer, Picture):
        bounds = (layer.x[0], layer.y[0], layer.x[1], layer.y[1])
        image = hv.Image(np.flipud(layer.values), bounds=bounds)
        clim = (-layer.limit, layer.limit)
        return image.opts(backend="bokeh", cmap="RdBu_r", clim=clim, colorbar=True)
    data = columns(layer)
    if isinstance(layer, Shape):
        # An Area closes along y = 0, so the outline's two halves go in as its two edges.
        half = len(data["x"]) // 2
        edges = (data["x"][:half], data["y"][:half], data["y"][half:][::-1])
        return hv.Area(edges, "x", ["y", "y2"]).opts(backend="bokeh", **layer.style)
    kind = hv.Scatter if isinstance(layer, Dots) else hv.Curve
    return kind(data, "x", list(data)[1:]).opts(backend="bokeh", **layer.style)
