"""The cards that present the dashboards, on the home page and in a notebook."""

import base64
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any

import panel as pn

from eegnl.built_in import BUILT_IN
from eegnl.dashboards import page
from eegnl.dashboards.registry import ENTRIES, Data
from eegnl.data.study import Study

FOOTNOTE = "The pictures show simulated studies."
CARD = {"border": "1px solid #d8dee4", "border-radius": "6px", "padding": "8px 10px"}

_STYLE = """
a { color: #0072b2; text-decoration: none }
a:hover { text-decoration: underline }
img { display: block; width: 100%; aspect-ratio: 2; margin-bottom: 4px }
.lacking img { opacity: 0.35; filter: grayscale(1); aspect-ratio: 5; object-fit: cover }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(280px, 1fr)); gap: 10px }
.card { position: relative; CARD }
.card:has(h2 a):hover { border-color: #0072b2 }
.card h2 a::after { content: ""; position: absolute; inset: 0 }
.choices { display: flex; flex-wrap: wrap; gap: 6px; align-items: center }
.choices a { padding: 2px 10px; border: 1px solid #d8dee4; border-radius: 12px }
.choices a[aria-current] { color: white; background: #0072b2; border-color: #0072b2 }
""".replace("CARD", "; ".join(f"{name}: {value}" for name, value in CARD.items()))


def text(html: str = "", **params: Any) -> pn.pane.HTML:
    pane = page.text(html, **params)
    pane.stylesheets = [*pane.stylesheets, _STYLE]
    return pane


def data_line(data: Data) -> str:
    if isinstance(data, Study):
        return page.data_line(data)
    return "A saved result" + " (simulated)" * bool(data.attrs.get("simulated"))


def link(address: str, label: str, current: bool = False) -> str:
    return f'<a href="./{escape(address)}"{" aria-current=true" * current}>{escape(label)}</a>'


def offer(path: str) -> str:
    """The words that lead to the built-in study that feeds a dashboard."""
    label = BUILT_IN[ENTRIES[path].example].label
    return f"Open it on {label[0].lower()}{label[1:]}"


def card(path: str, lack: str, address: str | None = None) -> str:
    """A picture, a title, a sentence, and what the study lacks. The title links to `address`."""
    entry = ENTRIES[path]
    title = entry.kind.title
    about = f"{title}: a screenshot with simulated data"
    return (
        f'<div class="{"lacking" * bool(lack)}"><img src="{_picture(path)}" alt="{escape(about)}">'
        f"<h2>{escape(title) if address is None else link(address, title)}</h2>"
        f"{page.paragraph(entry.sentence)}{page.paragraph(lack, 'note')}</div>"
    )


@cache
def _picture(path: str) -> str:
    """Inside the page, so that it needs no route under any server, proxy or notebook."""
    content = files("eegnl.dashboards").joinpath("pictures", f"{path}.webp").read_bytes()
    return f"data:image/webp;base64,{base64.b64encode(content).decode()}"
