"""Load HoloViews' Bokeh backend, so that nobody has to remember an extension call."""

import sys
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import panel as pn
from bokeh.models.ui.ui_element import UIElement
from panel.io.notebook import patch_inline_stylesheets


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def load_backend() -> None:
    """In a notebook, the first call sends the browser its scripts, from this installation."""
    if _in_notebook() and not hv.extension._loaded:
        # Panel's hidden BrowserInfo would fetch its style sheets from a CDN, inline or not.
        pn.config.browser_info = False
        pn.config.inline = True  # type: ignore[misc]
        hv.extension("bokeh", logo=False, inline=True)
        pn.viewable.Viewable._preprocessing_hooks.append(_inline_styles)


def _inline_styles(layout: Any, root: Any) -> None:
    """HoloViews shows a plot in a Panel layout, but skips the step that inlines its styles."""
    if pn.config.inline and layout.select(pn.pane.HoloViews):
        for model in root.select({"type": UIElement}):
            patch_inline_stylesheets(model)
