"""A served dashboard's settings, kept in its URL."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlencode
from weakref import WeakSet

from eegnl.dashboards.link_values import Kind, Numbers, clipped, kind_of
from eegnl.dashboards.messenger import Messenger
from eegnl.dashboards.state import State

_KEPT = ("study", "upload")  # these keys choose the data, and belong to the server
_IGNORED = ("token", "_xsrf")  # a hub's; like Bokeh's own keys, they must not be passed on
_MOST_PROBLEMS = 3

# Panel's Location would add a step to the history for each move of a slider. Browsers also limit
# how often the address may be replaced, so this waits for a pause.
_REPLACE = f"""
clearTimeout(window.eegnlLinkTimer)
window.eegnlLinkTimer = setTimeout(() => {{
    const kept = [...new URLSearchParams(location.search)]
        .filter(([key]) => {json.dumps(_KEPT)}.includes(key))
    const query = [new URLSearchParams(kept).toString(), message[0]].filter(Boolean).join("&")
    const address = location.pathname + (query && "?" + query) + location.hash
    history.replaceState(history.state, "", address)
}}, 150)
"""
_claimed: WeakSet[Any] = WeakSet()


def claim(document: Any) -> bool:
    """A URL serves one dashboard: the first of a page that is still being built."""
    if document.roots or document in _claimed:
        return False
    _claimed.add(document)
    return True


def arguments_of(document: Any) -> dict[str, list[str]]:
    request = document.session_context.request
    return {
        key: [one.decode(errors="replace") if isinstance(one, bytes) else one for one in values]
        for key, values in (request.arguments if request else {}).items()
    }


class Link:
    """The settings at the time of its making are the defaults, which the URL leaves out."""

    def __init__(self, owner: State) -> None:
        self._owner, self._defaults = owner, owner._settings()
        limits = owner._limits()
        self._kinds: dict[str, Kind] = {}
        for name, default in self._defaults.items():
            kind = kind_of(owner.param[name], limits.get(name))
            if kind and not owner.param[name].constant:
                self._kinds[name] = kind.reaching(default) if isinstance(kind, Numbers) else kind
        self._untried: list[str] = []  # the link's settings, until a fit has judged them together
        self.problems: list[str] = []
        self.pane = Messenger(_REPLACE)
        owner.param.watch(self._follow, list(self._kinds))

    @property
    def query(self) -> str:
        pairs = []
        for name, kind in self._kinds.items():
            try:
                texts = kind.write(getattr(self._owner, name))
            except (TypeError, ValueError):  # a script has set nonsense, and the page says so
                continue
            if texts != kind.write(self._defaults[name]):
                pairs += [(name, text) for text in texts]
        return urlencode(pairs, safe=",", quote_via=quote)

    def restore(self, arguments: Mapping[str, list[str]]) -> None:
        """Set what can be set, and note a sentence on each of the rest."""
        problems, taken = [], []
        for name, texts in arguments.items():
            if name in self._kinds:
                try:
                    setattr(self._owner, name, self._kinds[name].read(texts))
                    taken.append(name)
                except ValueError as error:
                    reason = str(error).rstrip(".")
                    problems.append(f"The link's {name} was left at its default: {reason}.")
            elif name not in (*_KEPT, *_IGNORED) and not name.startswith("bokeh-"):
                problems.append(f"The link's {clipped(name)!r} is no setting of this page.")
        more = len(problems) - _MOST_PROBLEMS
        self.problems = problems[:_MOST_PROBLEMS] + [f"And {more} more."] * (more > 0)
        self._untried = [name for name in taken if name in self._owner._refit_on]

    def retreat(self, error: str) -> bool:
        """If the link asked for an impossible fit, go back to the defaults."""
        names, problems = self._untried, self.problems
        if not names:
            return False
        self._owner.param.update({name: self._defaults[name] for name in names})
        self._untried = []
        self.problems = [*problems, f"The link's {', '.join(names)} gave no result. {error}"]
        self.problems.append("The defaults are shown.")
        return True

    def _follow(self, *events: Any) -> None:
        if any(event.name in self._owner._refit_on for event in events):
            self._untried = []
        self.problems = []
        self.pane.send(self.query)
