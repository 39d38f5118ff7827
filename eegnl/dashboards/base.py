"""What every dashboard does: choose data, fit in the background, and keep the last good view."""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from threading import RLock
from typing import Any, ClassVar

import panel as pn
import param
import xarray as xr

from eegnl.dashboards import controls, page
from eegnl.dashboards.call import Call
from eegnl.dashboards.navigation import served_titles
from eegnl.dashboards.worker import PATIENCE, Schedule, Worker, scheduler
from eegnl.data.checks import as_list, check_known, pick
from eegnl.data.study import Study, contents_of
from eegnl.plots.backend import load_backend


@dataclass(frozen=True, eq=False)
class Shown:
    """A result, the call that gives it, and whatever else its plots need."""

    call: Call
    result: xr.Dataset
    extra: Any = None

    @property
    def notes(self) -> list[str]:
        """The warnings that the fit gave."""
        return str(self.result.attrs.get("notes", "")).splitlines()


class Names(param.ListSelector):
    """Some of a study's names. One name alone will do, and a wrong one gets a suggestion."""

    def __set__(self, owner: Any, value: Any) -> None:
        if owner is not None and owner.param[self.name].objects:
            known, kind = list(owner.param[self.name].objects), str(self.name).removesuffix("s")
            value = pick(value, known, kind) if as_list(value) else []
        super().__set__(owner, value)


class Name(param.Selector):
    """One of a study's names, or None."""

    def __set__(self, owner: Any, value: Any) -> None:
        if owner is not None and value is not None:
            known = [name for name in owner.param[self.name].objects if name is not None]
            value = check_known(value, known, str(self.name))
        super().__set__(owner, value)


class Dashboard(pn.viewable.Viewer):
    """A subclass declares its parameters and gives `_job`, `_controls`, `_body` and `_draw`.

    Nothing is fitted until the dashboard is shown or its `result` is read.
    """

    title: ClassVar[str]
    opens_results: ClassVar[bool] = False  # whether a finished result can stand in for the study
    # A change to one of the first needs a new result; to one of the second, only new plots.
    _refit_on: ClassVar[tuple[str, ...]] = ("subject", "condition", "channels")
    _redraw_on: ClassVar[tuple[str, ...]] = ()

    subject = Name(objects=[None], doc="One subject, or the mean of models fitted to each.")
    condition = Name(objects=[None], doc="Fit the trials of one condition, or all trials together.")
    channels = Names(
        default=[],
        objects=[],
        doc="The channels to fit. Ctrl-click (⌘-click on a Mac) adds or removes one.",
    )

    def __init__(self, study: Study, **params: Any) -> None:
        super().__init__()
        self._study = study
        self._open()
        for name in params:
            check_known(name, [*self._refit_on, *self._redraw_on], "setting", f"The {self.title}")
        self.param.update(params)

        self._shown: Shown | None = None
        self._error = ""
        self._stale = True
        self._lock = RLock()  # a notebook runs cells and widgets on different threads
        self._view: pn.Column | None = None
        self._drawn: Shown | None = None
        self._schedule: Schedule | None = None
        self._worker = Worker(self._wake)
        self.param.watch(self._settings_changed, list(self._refit_on))
        self.param.watch(self._view_changed, list(self._redraw_on))

    @classmethod
    def lacks(cls, study: Study) -> str:
        """A sentence on why this study cannot feed the dashboard; empty if it can."""
        return ""

    def _open(self) -> None:
        study = self.study
        contents_of(study)
        self._offer("subject", [None, *study.subjects], None)
        self._offer("condition", [None, *study.conditions], None)
        self._offer("channels", study.channels, study.channels)
        self._prepare()

    def _prepare(self) -> None:
        """Fit the parameters' choices and defaults to the study."""

    def _job(self) -> Callable[[], Shown]:
        """The work that the present settings ask for. It runs later, on another thread."""
        raise NotImplementedError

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

    def _code(self, shown: Shown) -> str:
        return shown.call.code

    def _data_line(self, shown: Shown | None = None) -> str:
        return page.data_line(self.study.sel(**shown.call.selection) if shown else self.study)

    @property
    def study(self) -> Study:
        """The study that the dashboard was made from."""
        return self._study

    @property
    def result(self) -> xr.Dataset:
        """The Dataset on screen, once any fit under way is done."""
        return self._settled().result

    @property
    def code(self) -> str:
        """The Python that gives `result`, where `study` is this dashboard's study."""
        return self._code(self._settled())

    @property
    def error(self) -> str:
        """Why the present settings give no result; empty if they do."""
        self._settle()
        return self._error

    def _offer(self, name: str, choices: list[Any], value: Any) -> None:
        self.param[name].objects = choices
        setattr(self, name, value)

    def _selection(self) -> dict[str, Any]:
        """The arguments of `Study.sel` for the chosen data."""
        channels = None if self.channels == self.study.channels else list(self.channels)
        chosen = {"subject": self.subject, "channel": channels, "condition": self.condition}
        return {name: value for name, value in chosen.items() if value is not None}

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
            if self._schedule is None:
                self._settle()

    def _view_changed(self, *_: Any) -> None:
        self._drawn = None
        self._refresh()

    def _start(self) -> None:
        if self._stale:
            self._stale = False
            self._worker.submit(self._job())

    def _wake(self) -> None:
        if self._schedule is not None:
            with suppress(RuntimeError):  # the loop has closed, and nobody is looking
                self._schedule(self._refresh)

    def _settle(self) -> None:
        if lack := self.lacks(self.study):
            self._error = lack
            return
        self._start()
        self._worker.wait()
        self._refresh()

    def _settled(self) -> Shown:
        self._settle()
        if self._shown is None:
            raise ValueError(self._error)
        if self._error:
            warnings.warn(f"{self._error} This is the last result that worked.", stacklevel=3)
        return self._shown

    def _refresh(self) -> None:
        """Take in what the worker has finished, and bring the page up to date."""
        with self._lock:
            for outcome in self._worker.take():
                self._error = _sentence(outcome.error)
                if outcome.error is None:
                    self._shown = outcome.value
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
            pn.state.on_session_destroyed(lambda _: self._worker.cancel())
        self._worker.wait(PATIENCE if served else None)
        self._refresh()
        return self._view

    def __repr__(self) -> str:
        return f"<{self.title}: {self._data_line()}>"


def _sentence(error: Exception | None) -> str:
    if error is None:
        return ""
    if isinstance(error, ValueError | OSError | MemoryError) and str(error):
        return str(error)
    logging.getLogger("eegnl").error("A dashboard's fit failed", exc_info=error)
    return f"The fit failed with {type(error).__name__}: {error}"
