"""The Bokeh figure that HoloViews made of a sketch: its finish, and its updates in place."""

import re
from typing import Any

import numpy as np
from bokeh import models
from bokeh.core.properties import value
from bokeh.models.annotations import ColorBar, Legend, LegendItem

from eegnl.plots.sketch import Marks, Picture, Sketch

# Bokeh would write 6e-5 as 6.000e-5.
_NUMBER = """const x = Number(tick.toPrecision(6)), size = Math.abs(x);
const plain = x == 0 || (size >= 0.001 && size < 1e5);
return (plain ? String(x) : x.toExponential()).replaceAll('-', '−')"""
# Names travel as data, never as code.
_TOOLTIP = "return names[Math.round(value)] ?? ''"
_TICK = "const name = names[tick] ?? ''; return name.length > 11 ? name.slice(0, 10) + '…' : name"
_CLICK_THROUGH = """:host { pointer-events: none !important }
.bk-OnOffButton, .bk-ClickButton, .bk-tool-overflow { pointer-events: auto }"""


def columns(layer: Marks | Picture) -> dict[str, Any]:
    """A layer's data, under the names that HoloViews gives its Bokeh columns."""
    if isinstance(layer, Picture):
        (left, right), (bottom, top) = layer.x, layer.y
        box = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        return {"image": [np.ascontiguousarray(layer.values, np.float32)], **box}
    data = {"x": np.asarray(layer.x, float), "y": np.asarray(layer.y, float)}
    return data if layer.names is None else {**data, "name": list(layer.names)}


def structure(sketch: Sketch) -> list[Any]:
    """What cannot change in place. Sketches that agree in this can share a figure."""
    axes = [
        (bool(axis.label), axis.log, axis.names is None, axis.small)
        for axis in (sketch.x, sketch.y)
    ]
    layers = [
        (type(layer), layer.style, layer.names is None, bool(layer.legend))
        if isinstance(layer, Marks)
        else Picture
        for layer in sketch.layers
    ]
    return [sketch.square, sketch.height, sketch.frame, axes, layers]


def plain(text: str) -> str:
    """Keep Bokeh from reading a name as TeX, with a zero-width space in each delimiter."""
    return re.sub(r"(\$(?=\$)|\\(?=[(\[]))", "\\1\u200b", text)


class Finish:
    """What HoloViews' options cannot give a figure: names as ticks, tooltips and a live legend."""

    def __init__(self, figure: Any, sketch: Sketch) -> None:
        """The sketch's layers are the last that the figure has drawn."""
        self.model = figure
        self._renderers = figure.renderers[-len(sketch.layers) :]
        self._colorbars = [part for part in figure.right if isinstance(part, ColorBar)]
        self._name_formatters: dict[str, list[Any]] = {"x": [], "y": []}
        self._style(sketch)
        self._set_ticks(sketch)
        self._add_tools(sketch)
        self._legend = self._add_legend(sketch)
        self._write_names(sketch)

    def _write_names(self, sketch: Sketch) -> None:
        for side, axis in (("x", sketch.x), ("y", sketch.y)):
            for formatter in self._name_formatters[side]:
                formatter.args = {"names": list(axis.names or ())}
            if axis.numbers is not None:
                drawn = getattr(self.model, f"{side}axis")[0]
                if getattr(drawn.ticker, "ticks", None) != list(axis.numbers):
                    drawn.ticker = models.FixedTicker(ticks=list(axis.numbers))
                    drawn.formatter = models.CustomJSTickFormatter(code=_NUMBER)
        for number, layer in enumerate(sketch.layers):
            if isinstance(layer, Picture):
                self._colorbars[-1].title = plain(layer.label)
            elif layer.legend:
                self._legend[number].label = value(plain(layer.legend))

    def _style(self, sketch: Sketch) -> None:
        figure = self.model
        # These plots are small: copying WebGL's picture back costs more than drawing them.
        figure.output_backend = "canvas"
        figure.axis.axis_label_text_font_style = "normal"
        figure.axis.minor_tick_line_color = None
        # Fixed borders keep the frame still while tick labels change their width.
        figure.min_border_left = 8 if sketch.square else 66
        if sketch.square:
            figure.frame_align = False  # a grid would stretch the head, or cut off its colour bar
            figure.min_border_bottom = 66  # level with the axes of the plots beside it
        if sketch.x.names is not None and sketch.x.most_names > 5:  # a few fit side by side
            figure.xaxis.major_label_orientation = 0.9  # radians
        for axes, axis, turn in ((figure.xaxis, sketch.x, np.pi / 2), (figure.yaxis, sketch.y, 0)):
            if axis.small:
                axes[0].update(major_label_text_font_size="9px", major_label_orientation=turn)
        for colorbar in self._colorbars:
            colorbar.update(
                width=10,
                padding=4,
                bar_line_color=None,
                title_text_font_style="normal",
                title_text_font_size="12px",
                ticker=models.BasicTicker(desired_num_ticks=4),
                formatter=models.CustomJSTickFormatter(code=_NUMBER),
            )

    def _set_ticks(self, sketch: Sketch) -> None:
        figure = self.model
        figure.yaxis.formatter = models.CustomJSTickFormatter(code=_NUMBER)
        for side, axis in (("x", sketch.x), ("y", sketch.y)):
            if axis.names is not None:
                ticks = models.CustomJSTickFormatter(code=_TICK)
                ticker = models.BasicTicker(min_interval=1, desired_num_ticks=axis.most_names)
                getattr(figure, f"{side}axis")[0].update(formatter=ticks, ticker=ticker)
                self._name_formatters[side].append(ticks)
            elif axis.n_ticks is not None:
                getattr(figure, f"{side}axis")[0].ticker.desired_num_ticks = axis.n_ticks

    def _add_tools(self, sketch: Sketch) -> None:
        tools = [
            self._hover(sketch, layer, renderer)
            for layer, renderer in zip(sketch.layers, self._renderers, strict=True)
            if (not sketch.square if isinstance(layer, Picture) else layer.names is not None)
        ]
        if not sketch.square:
            tools += [models.BoxZoomTool(), models.PanTool(), models.ResetTool()]
        toolbar = models.Toolbar(tools=[*tools, models.SaveTool()], logo=None, autohide=True)
        toolbar.active_drag = None if sketch.square else tools[-3]
        self.model.update(toolbar=toolbar, toolbar_location="above", toolbar_inner=True)
        # The toolbar's strip lies over the plot. Only its buttons may take a click.
        toolbar.stylesheets = [_CLICK_THROUGH]
        if not sketch.toolbar:
            toolbar.active_drag = self.model.toolbar_location = None

    def _hover(self, sketch: Sketch, layer: Marks | Picture, renderer: Any) -> Any:
        hover = models.HoverTool(
            renderers=[renderer], visible=False, line_policy="nearest", limit=3
        )
        if isinstance(layer, Marks):
            hover.tooltips = [("name", "@name")] + ([] if sketch.square else [("value", "@y")])
        elif sketch.y.names is None:
            hover.tooltips = [("value", "@image")]
        else:
            name = models.CustomJSHover(code=_TOOLTIP)
            hover.update(tooltips=[("name", "$y{name}"), ("value", "@image")])
            hover.formatters = {"$y": name}
            self._name_formatters["y"].append(name)
        return hover

    def _add_legend(self, sketch: Sketch) -> dict[int, Any]:
        items = {
            number: LegendItem(renderers=[self._renderers[number]])
            for number, layer in enumerate(sketch.layers)
            if isinstance(layer, Marks) and layer.legend
        }
        if items:
            legend = Legend(
                items=list(items.values()),
                location="bottom_left",
                orientation="horizontal",
                label_text_font_size="11px",
                glyph_width=14,
                border_line_color=None,
                margin=2,
                spacing=8,
            )
            legend.update(padding=2)
            self.model.add_layout(legend)
        return items


class LiveFigure(Finish):
    """`model` is the Bokeh figure. `show` sends only what differs from the sketch before."""

    def __init__(self, figure: Any, sketch: Sketch) -> None:
        super().__init__(figure, sketch)
        self.structure = structure(sketch)
        self._sent: dict[str, dict[str, Any]] = {}
        # The axes follow two unseen corners, and Bokeh stops following once the user zooms.
        self._corners = models.ColumnDataSource({"x": [], "y": []})
        unseen = self.model.scatter("x", "y", source=self._corners, size=0, alpha=0)
        self.model.x_range = models.DataRange1d(renderers=[unseen], range_padding=0)
        self.model.y_range = models.DataRange1d(renderers=[unseen], range_padding=0)
        self.show(sketch)

    def show(self, sketch: Sketch) -> None:
        self.model.title.text = plain(sketch.title)
        self.model.xaxis.axis_label = plain(sketch.x.label)
        self.model.yaxis.axis_label = plain(sketch.y.label)
        self._write_names(sketch)
        self._send(self._corners, {"x": list(sketch.x.limits), "y": list(sketch.y.limits)})
        for layer, renderer in zip(sketch.layers, self._renderers, strict=True):
            self._send(renderer.data_source, columns(layer))
            if isinstance(layer, Picture):
                renderer.glyph.color_mapper.update(low=layer.scale[0], high=layer.limit)

    def _send(self, source: Any, data: dict[str, Any]) -> None:
        before = self._sent.get(source.id)
        self._sent[source.id] = data
        if before is None or len(before["x"]) != len(data["x"]):
            source.data = data
        elif changed := {k: v for k, v in data.items() if not _same(v, before[k])}:
            source.data.update(changed)


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, np.ndarray):
        return np.array_equal(new, old, equal_nan=True)
    if new and isinstance(new[0], np.ndarray):
        return _same(new[0], old[0])
    return bool(new == old)
