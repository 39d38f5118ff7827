"""Load HoloViews' Bokeh backend, so that nobody has to remember an extension call."""

import sys

import holoviews as hv
import holoviews.plotting.bokeh
import panel as pn


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def load_backend() -> None:
    """In a notebook, the first call sends the browser its scripts, from this installation."""
    if in_notebook() and not hv.extension._loaded:
        # Panel's hidden BrowserInfo would fetch its style sheets from a CDN, inline or not.
        pn.config.browser_info = False
        pn.config.inline = True  # type: ignore[misc]
        hv.extension("bokeh", logo=False, inline=True)
