"""Which pages the running server offers, so that no link leads nowhere or drops the study."""

import sys
from fnmatch import fnmatch
from pathlib import Path
from urllib.parse import urlencode

import panel as pn


def served_paths() -> list[str]:
    """`panel serve` was given scripts, and `pn.serve` a dict of pages."""
    from eegnl.dashboards.registry import DASHBOARDS, HOME  # which imports this module's users

    scripts = [Path(word).name for word in sys.orig_argv if word.endswith(".py")]
    routes = [pages for _, pages, _ in pn.state._servers.values() if isinstance(pages, dict)]
    paths = {path.strip("/") for pages in routes for path in pages}
    return [
        path
        for path in (HOME, *DASHBOARDS)
        if path in paths or any(fnmatch(f"{path}.py", script) for script in scripts)
    ]


def served_titles() -> dict[str, str]:
    """Titles by relative address, which carries this visitor's choice of study."""
    from eegnl.dashboards.registry import DASHBOARDS

    query = as_query(choice())
    return {
        path + query: DASHBOARDS[path].title if path in DASHBOARDS else "Home"
        for path in served_paths()
    }


def choice() -> dict[str, str]:
    """The `upload`, or else the `study`, that the page's address names; empty if neither."""
    for key in ("upload", "study"):
        if values := pn.state.session_args.get(key):
            value = values[-1]
            if text := value.decode(errors="replace") if isinstance(value, bytes) else value:
                return {key: text}
    return {}


def as_query(chosen: dict[str, str]) -> str:
    return f"?{urlencode(chosen)}" if chosen else ""
