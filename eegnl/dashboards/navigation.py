"""Which dashboards the running server offers, so that no link leads nowhere."""

import sys
from fnmatch import fnmatch
from pathlib import Path

import panel as pn


def served_titles() -> dict[str, str]:
    """Titles by path. `panel serve` was given scripts, and `pn.serve` a dict of pages."""
    from eegnl.dashboards.registry import DASHBOARDS  # which imports this module's users

    scripts = [Path(word).name for word in sys.orig_argv if word.endswith(".py")]
    routes = [pages for _, pages, _ in pn.state._servers.values() if isinstance(pages, dict)]
    paths = {path.strip("/") for pages in routes for path in pages}
    return {
        path: kind.title
        for path, kind in DASHBOARDS.items()
        if path in paths or any(fnmatch(f"{path}.py", script) for script in scripts)
    }
