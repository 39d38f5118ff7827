"""The dashboards' tile in the launcher. Its server starts at the first click."""

import sys
from pathlib import Path

dashboards = {
    "command": [
        *(sys.executable, "-m", "eegnl", "serve", "--no-browser"),
        # Loopback only, so the one way in from outside is through Jupyter and its login.
        *("--host", "127.0.0.1", "--port", "{port}", "--prefix", "{base_url}eegnl"),
    ],
    "absolute_url": True,
    # The hub's public name is not known here. Jupyter has checked the page's origin by the time
    # that it passes a request on, so the server need trust no name but its own.
    "request_headers_override": {"Origin": "http://127.0.0.1:{port}"},
    # The server shares Binder's 2 GB with the notebooks' kernels.
    "environment": {"EEGNL_CACHE_MB": "150"},
    "timeout": 120,
    "launcher_entry": {
        "title": "eegnl dashboards",
        "icon_path": str(Path(__file__).with_name("eegnl-launcher.svg")),
    },
}

get_config().ServerProxy.servers.update({"eegnl": dashboards})  # noqa: F821
