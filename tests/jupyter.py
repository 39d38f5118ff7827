"""Real JupyterLab on loopback, driven through Chromium.

with jupyterlab(folder) as lab:
    notebook = lab.notebook(visit, "demo")
    notebook.run("import eegnl")
"""

import os
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import nbformat

from tests.browser import free_port, serving

TOKEN = "test"
_HOMES = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
_OFFLINE = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
_NEWS = "@jupyterlab/apputils-extension/notification.jupyterlab-settings"
_READY = """path => {
    const panel = window.jupyterapp?.shell.currentWidget;
    const kernel = panel?.sessionContext?.session?.kernel;
    return panel?.context?.path == path && kernel?.connectionStatus == "connected"
        && kernel.status == "idle";
}"""
_RUN = """async source => {
    const book = jupyterapp.shell.currentWidget.content, at = book.widgets.length;
    book.model.sharedModel.insertCell(at, {cell_type: "code", source, metadata: {trusted: true}});
    book.activeCellIndex = at;
    await book.scrollToItem(at, "start");
    await jupyterapp.commands.execute("notebook:run-cell");
    return book.widgets[at].model.outputs.toJSON()
        .filter(output => ["stream", "error"].includes(output.output_type));
}"""


@contextmanager
def jupyterlab(folder, *arguments, base_url="/", env=None):
    """Serve `folder`, with none of the user's own settings. `env` adds to the environment."""
    options = [
        *("--no-browser", "--allow-root", "-y", "--ip=127.0.0.1", f"--port={free_port()}"),
        *(f"--IdentityProvider.token={TOKEN}", f"--ServerApp.base_url={base_url}"),
        *("--expose-app-in-browser", *_OFFLINE, *arguments),
    ]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        homes = {name: str(Path(home, name)) for name in _HOMES}
        news = Path(homes["JUPYTER_CONFIG_DIR"], "lab/user-settings", _NEWS)
        news.parent.mkdir(parents=True)
        news.write_text('{"fetchNews": "false"}')  # or a question covers a corner of the page
        variables = {**os.environ, **homes, **(env or {})}
        with serving("-m", "jupyterlab", *options, cwd=folder, env=variables) as address:
            yield Lab(Path(folder), address + base_url.rstrip("/"))


@dataclass(frozen=True)
class Lab:
    folder: Path
    address: str  # with the base URL, and no final slash

    def url(self, path="lab"):
        """The address of a page under the base URL, with the token."""
        return f"{self.address}/{path}{'&' if '?' in path else '?'}token={TOKEN}"

    def notebook(self, visit, name, **options):
        """Open NAME.ipynb, which is made if it is not there, and wait for its kernel."""
        path = self.folder / f"{name}.ipynb"
        if not path.exists():
            empty = nbformat.v4.new_notebook()
            empty.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
            nbformat.write(empty, path)
        one = visit(self.url(f"lab/tree/{name}.ipynb"), **options)
        one.page.wait_for_function(_READY, arg=f"{name}.ipynb")
        return Notebook(one)


class Notebook:
    """An open notebook. `visit` is the `Visit` of tests/browser.py, and `page` is its page."""

    def __init__(self, visit):
        self.visit, self.page = visit, visit.page

    def run(self, source):
        """Run a new last cell, and give what it printed. An exception in it fails the test."""
        outputs = self.page.evaluate(_RUN, source)
        errors = ["\n".join(out["traceback"]) for out in outputs if out["output_type"] == "error"]
        assert not errors, errors[0]
        return "".join("".join(out["text"]) for out in outputs).strip()

    def clear(self):
        """Empty every cell's output, as the menu does."""
        self.page.evaluate("jupyterapp.commands.execute('notebook:clear-all-cell-outputs')")
