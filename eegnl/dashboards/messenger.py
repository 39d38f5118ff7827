"""An unseen pane through which Python has the browser run one fixed script."""

from typing import Any, ClassVar

import param
from bokeh.models import CustomJS, Spacer
from panel.pane.base import Pane


class Messenger(Pane):
    """The script gets what is sent as the array `message`: as data, never as code.

    A new view starts with no message, so none is repeated, or saved in a notebook.
    """

    object = param.Parameter(default=None, allow_refs=False)

    priority: ClassVar[float | bool | None] = False  # never chosen by pn.panel
    _updates: ClassVar[bool] = True

    def __init__(self, script: str) -> None:
        super().__init__(None, margin=0)
        self._script = f"const message = cb_obj.tags\n{script}"

    def send(self, *message: str) -> None:
        self.object = list(message)

    def _get_model(self, doc: Any, root: Any = None, parent: Any = None, comm: Any = None) -> Any:
        model = Spacer(visible=False)
        model.js_on_change("tags", CustomJS(code=self._script))
        self._models[(root or model).ref["id"]] = (model, parent)
        return model

    def _update(self, ref: str, model: Any) -> None:
        model.tags = self.object
