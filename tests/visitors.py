"""Visitors without a browser: they speak Bokeh's websocket protocol, and draw nothing.

One computer can run a class of them beside the server.
"""

import asyncio
import json
import re
import time
import uuid

from tornado.httpclient import AsyncHTTPClient
from tornado.websocket import websocket_connect

TIMEOUT = 240  # s


def _models(value):
    if isinstance(value, dict) and "attributes" in value:
        yield value
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _models(item)


class Visitor:
    """`said` holds the text of each message from the server."""

    async def open(self, url):
        page = await AsyncHTTPClient(force_instance=True).fetch(url, request_timeout=TIMEOUT)
        token = re.search(r'"token":"([^"]+)"', page.body.decode())[1]
        address = "ws" + url.removeprefix("http").partition("?")[0] + "/ws"
        self._socket = await websocket_connect(
            address, subprotocols=["bokeh", token], max_message_size=2**28
        )
        await self._socket.read_message()  # the server takes no request before its greeting
        self.said, self._news = [], asyncio.Event()
        self._reader = asyncio.create_task(self._read())
        await self._send("PULL-DOC-REQ", {})
        self._models = list(_models(json.loads(await self.hear('"doc"', 0))))
        ready = {"type": "event", "name": "document_ready", "values": {"type": "map"}}
        await self._patch(kind="MessageSent", msg_type="bokeh_event", msg_data=ready)
        return self

    async def _read(self):
        while (frame := await self._socket.read_message()) is not None:
            if isinstance(frame, str) and len(frame) > 100:  # not a header, or a buffer's name
                self.said.append(frame)
                self._news.set()

    async def _send(self, kind, content):
        for part in ({"msgid": uuid.uuid4().hex, "msgtype": kind}, {}, content):
            await self._socket.write_message(json.dumps(part))

    async def _patch(self, **event):
        await self._send("PATCH-DOC", {"events": [event]})

    async def hear(self, text, since):
        """The first message with this text in it, from number `since` on."""
        async with asyncio.timeout(TIMEOUT):
            while True:
                self._news.clear()
                for message in self.said[since:]:
                    if text in message:
                        return message
                since = len(self.said)
                await self._news.wait()

    async def move(self, title, value, expected):
        """The seconds from a slider's move until the page's code holds the `expected` text."""
        (slider,) = (
            model
            for model in self._models
            if "Slider" in model["name"] and model["attributes"].get("title", "").startswith(title)
        )
        since, start = len(self.said), time.perf_counter()
        for attr in ("value", "value_throttled"):
            await self._patch(kind="ModelChanged", model={"id": slider["id"]}, attr=attr, new=value)
        await self.hear(expected, since)
        return time.perf_counter() - start

    @property
    def errors(self):
        """The messages that show an alert."""
        return [text for text in self.said if re.search(r"role=\W*(quot;)?alert", text)]

    async def close(self):
        self._socket.close()
        await self._reader
