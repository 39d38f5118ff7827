"""Send a page's changes to the browser as one message, and see that it leaves."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import panel as pn
from panel.io import document as panel_document

_GLANCE = 0.1  # s


@contextmanager
def one_message() -> Iterator[None]:
    """So that the browser lays out and paints once."""
    document = pn.state.curdoc
    with pn.io.unlocked():
        yield
    if document is not None and document.session_context is not None:
        with suppress(RuntimeError):  # on another thread, Panel has queued nothing
            asyncio.get_running_loop().call_later(_GLANCE, see_off, document)


def see_off(document: Any) -> None:
    """Panel 1.9 strands a message that it queues while it is writing the one before.

    That would leave an old view on a busy server's page until the visitor's next move.
    """
    if document in getattr(panel_document, "_WRITE_MSGS", ()):
        if document not in getattr(panel_document, "_WRITE_BLOCK", ()):
            panel_document.schedule_write_events(document, [], [])
        asyncio.get_running_loop().call_later(_GLANCE, see_off, document)
