"""What a control shows around its slider. Core ipywidgets draw all of it."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import ipywidgets as ipw

from eegnl.dashboards import page
from eegnl.plots.printing import figure_bytes
from eegnl.plots.sketch import Sketch

N_PICTURES = 2
_WIDTH, _HEIGHT = 440, 280  # px
_DPI = 250  # two dots to a pixel, for dense screens

_STYLE = """<style>
.eegnl-control .widget-html-content { line-height: 1.45; min-width: 0; overflow-wrap: anywhere }
.widget-hbox > .eegnl-control { flex: 1 1 0; margin-right: 8px }
.eegnl-control .widget-hslider .widget-readout { flex: 0 0 104px; max-width: none }
.eegnl-control p { margin: 0 }
.eegnl-control .quiet { opacity: 0.75 }
.eegnl-control .note { color: var(--jp-warn-color0, #7a4b00) }
.eegnl-control .error { color: #8a1c0c; background: #fdecea; padding: 0 8px; border-radius: 4px }
.eegnl-control progress { width: 120px; margin-right: 8px; vertical-align: middle }
.eegnl-control h2 { font-size: inherit; margin: 4px 0 0 }
.eegnl-control .table { overflow-x: auto }
.eegnl-control th, .eegnl-control td { padding: 0 20px 0 0; text-align: left; white-space: nowrap }
.eegnl-control summary { cursor: pointer; opacity: 0.75 }
.eegnl-control pre { margin: 0; font-size: 12px; white-space: pre-wrap; user-select: all }
</style>"""


@dataclass(frozen=True, eq=False)
class Scene:
    """One setting's plots and result. Nothing in it changes when the settings do."""

    line: str  # names the data
    sketches: Sequence[Sketch]
    words: str  # HTML
    code: str
    result: Callable[[], Any]  # it may be slow

    def painted(self) -> tuple["Scene", list[bytes]]:
        sized = (replace(sketch, height=_HEIGHT) for sketch in self.sketches)
        return self, [figure_bytes(sketch, "png", _DPI) for sketch in sized]


class View:
    """From the top: the data's name, the inputs, a status, pictures, words and the code."""

    def __init__(self, inputs: Sequence[ipw.DOMWidget]) -> None:
        self.header, self.status, self.words, self.code = (ipw.HTML() for _ in range(4))
        self.status.layout.min_height = "20px"  # so that nothing jumps when a fit starts
        size = {"width": f"{_WIDTH}px", "max_width": "100%", "margin": "0 4px 0 0"}
        self.pictures = [ipw.Image(layout=size) for _ in range(N_PICTURES)]
        wrapping = {"flex_flow": "row wrap", "align_items": "flex-start"}
        controls, plots = (ipw.Box(row, layout=wrapping) for row in (inputs, self.pictures))
        self.rows = [self.header, controls, self.status, plots, self.words, self.code]

    def show(self, scene: Scene, pictures: Sequence[bytes]) -> None:
        self.header.value = _STYLE + page.paragraph(scene.line)
        self.words.value = scene.words
        listing = f"<pre>{escape(scene.code)}</pre>"
        self.code.value = f"<details><summary>Python</summary>{listing}</details>"
        for at, image in enumerate(self.pictures):
            image.layout.display = None if at < len(pictures) else "none"
            if at < len(pictures):
                image.value = pictures[at]

    def close(self) -> None:
        for widget in list(_parts(self.rows)):
            widget.close()


def _parts(widgets: Sequence[ipw.Widget]) -> Iterator[ipw.Widget]:
    """ipywidgets keeps each widget, layout and style alive until that very one is closed."""
    for widget in widgets:
        yield widget
        yield from (getattr(widget, name) for name in ("layout", "style") if widget.has_trait(name))
        yield from _parts(getattr(widget, "children", ()))


def labelled(parameter: Any, label: str = "") -> dict[str, Any]:
    """The arguments that give an input the label and the tooltip of a dashboard's parameter."""
    return {
        "description": label or parameter.label,
        "tooltip": " ".join(inspect.cleandoc(parameter.doc or "").split()),
        "style": {"description_width": "initial"},
        "layout": {"width": f"{_WIDTH}px", "max_width": "calc(100% - 4px)"},
    }


def place(slider: Any, low: float, high: float, value: Any) -> None:
    """Move a slider and its ends in an order that never has it refuse or clip one of them."""
    slider.min, slider.max = min(low, slider.min), max(high, slider.max)
    slider.value = value
    slider.min, slider.max = low, high
