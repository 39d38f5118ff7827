"""What every dashboard's page does: follow the settings, and keep the last good view."""

from typing import Any

import panel as pn

from eegnl.dashboards import controls, page
from eegnl.dashboards.names import Name, Names
from eegnl.dashboards.navigation import served_titles
from eegnl.dashboards.state import Figures, Shown, State
from eegnl.dashboards.state import sentence as _sentence
from eegnl.dashboards.worker import PATIENCE, scheduler
from eegnl.data.study import Study
from eegnl.plots.backend import load_backend

__all__ = ["Dashboard", "Figures", "Name", "Names", "Shown", "_sentence"]


class Dashboard(State):
    """A subclass declares its parameters, and gives `_job`, `_figures` and `_tables` for the
    result, and `_controls`, `_body` and `_draw` for the page.

    Nothing is fitted until the dashboard is shown or its `result` is read.
    """

    def __init__(self, study: Study, **params: Any) -> None:
        super().__init__(study, **params)
        self._view: pn.Column | None = None
        self._drawn: Shown | None = None
        self.param.watch(self._view_changed, list(self._redraw_on))

    def _controls(self) -> list[Any]:
        raise NotImplementedError

    def _body(self) -> Any:
        """The layout of the empty plots."""
        raise NotImplementedError

    def _draw(self, shown: Shown) -> None:
        raise NotImplementedError

    def _caption(self, shown: Shown) -> str:
        """A sentence on how to read the result."""
        return ""

    def _remarks(self, shown: Shown) -> list[str]:
        """Cautions about what `_draw` has just drawn."""
        return []

    def _selection_controls(self, rows: int = 6) -> list[Any]:
        study, shown = self.study, []
        if len(study.subjects) > 1:
            shown.append(controls.choice(self, "subject", f"Group of {len(study.subjects)}"))
        if study.conditions:
            shown.append(controls.choice(self, "condition", "All trials"))
        if len(study.channels) > 1:
            shown.append(controls.several(self, "channels", rows=rows))
        return shown

    def _settings_changed(self, *_: Any) -> None:
        self._stale = True
        if self._view is not None:
            self._start()
            self._backlog.give_way()
            if self._schedule is None:
                self._settle()

    def _view_changed(self, *_: Any) -> None:
        self._drawn = None
        self._refresh()

    def _step_done(self) -> None:
        self._drawn = None
        self._wake()

    def _refresh(self) -> None:
        """Bring the page up to date."""
        with self._lock:
            self._take()
            if self._view is not None:
                # One message, so that the browser lays out and paints once.
                with pn.io.unlocked():
                    self._update_page()

    def _update_page(self) -> None:
        shown = self._shown
        if shown is not None and shown is not self._drawn:
            self._drawn = shown
            self._draw(shown)
            line = self._data_line(shown)
            self._header.object = self._links + page.heading(self.title, line)
            notes = page.notes([*self._remarks(shown), *shown.notes])
            self._footer.object = notes + page.listing(self._code(shown))
        if progress := self._worker.progress:
            self._status.object = page.progress(*progress)
        elif self._error:
            self._status.object = page.paragraph(self._error, "error")
        elif shown is None:
            self._status.object = page.progress("Fitting", None)
        else:
            self._status.object = page.paragraph(self._caption(shown))

    def __panel__(self) -> pn.Column:
        load_backend()
        line = self._data_line()
        served = getattr(pn.state.curdoc, "session_context", None) is not None
        self._links = page.navigation(served_titles(), self.title) if served else ""
        if lack := self.lacks(self.study):
            return page.notice(self.title, lack, line, self._links)
        if self._view is None:
            self._header = page.text(self._links + page.heading(self.title, line))
            self._status, self._footer = page.text(min_height=24), page.text()
            body = [self._status, self._body(), self._footer]
            self._view = page.frame(self._header, self._controls(), body)
        self._schedule = scheduler()
        self._start()
        # A served page comes at once and fills in; a saved notebook must hold the result.
        if served:
            pn.state.on_session_destroyed(lambda _: self._close())
        self._worker.wait(PATIENCE if served else None)
        self._refresh()
        if self._schedule is not None:  # without an event loop, nobody would see the results come
            self._backlog.start()
        return self._view

    def _close(self) -> None:
        self._worker.cancel()
        self._backlog.stop()
