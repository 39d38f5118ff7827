"""A pane that redraws a sketch in place, so that it is quick and the zoom survives."""

from collections.abc import Callable
from typing import Any, ClassVar

import param
from bokeh.models import Spacer
from panel.pane.base import Pane

from eegnl.plots.figure import LiveFigure, structure
from eegnl.plots.render import to_figure


class LivePlot(Pane):
    """Set `object` to a Sketch, or to None for nothing. `on_click` gets x and y in data units."""

    object = param.Parameter(default=None, allow_refs=False)

    priority: ClassVar[float | bool | None] = False  # never chosen by pn.panel

    def __init__(self, on_click: Callable[[float, float], None] | None = None) -> None:
        super().__init__(None, margin=0, sizing_mode="stretch_width")
        self._on_click = on_click
        self._figures: dict[str, LiveFigure] = {}  # one for each place where the pane is shown

    def _get_model(self, doc: Any, root: Any = None, parent: Any = None, comm: Any = None) -> Any:
        if root is None:
            return self.get_root(doc, comm)
        ref, model = root.ref["id"], Spacer()
        self._figures.pop(ref, None)
        if self.object is not None:
            self._figures[ref] = to_figure(self.object)
            model = self._figures[ref].model
            if self._on_click:
                model.on_event("tap", self._tapped)
        self._models[ref] = (model, parent)
        return model

    def _update_object(self, ref: str, doc: Any, root: Any, parent: Any, comm: Any) -> None:
        figure = self._figures.get(ref)
        if figure and self.object is not None and figure.structure == structure(self.object):
            figure.show(self.object)
        else:
            super()._update_object(ref, doc, root, parent, comm)

    def _cleanup(self, root: Any = None) -> None:
        if root is not None:
            self._figures.pop(root.ref["id"], None)
        super()._cleanup(root)

    def _tapped(self, event: Any) -> None:
        if self._on_click and event.x is not None and event.y is not None:
            self._on_click(event.x, event.y)
