"""Serving /campaign from the scheduler's web server, whoever started that scheduler."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from uuid import uuid4

from campaign.errors import Say
from campaign.monitor.page import frame
from campaign.worker.portable import Portable


def _post(token: str, around: list[str], section: str | None, dask_scheduler: Any = None) -> None:
    """Runs on the scheduler, which need have neither this project nor this Python."""
    import time

    from tornado.web import RequestHandler

    application = dask_scheduler.http_application
    if "polarphase" not in application.settings:
        sections: dict[str, tuple[float, str]] = {}

        class Page(RequestHandler):
            def get(self) -> None:
                # A driver that was killed cannot take its section down, so sections expire.
                fresh = [text for at, text in sections.values() if time.time() - at < 90]
                self.set_header(
                    "Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'"
                )
                self.write(("".join(fresh) or "<p>No campaign is running.</p>").join(around))

        before = list(application.default_router.rules)
        application.add_handlers(r".*", [(r"/campaign/?", Page)])
        added = [rule for rule in application.default_router.rules if rule not in before]
        application.settings["polarphase"] = sections, added
    sections, added = application.settings["polarphase"]
    sections[token] = time.time(), section or ""
    for key, (at, text) in list(sections.items()):
        if not text or time.time() - at > 90:
            del sections[key]
    if not sections:
        del application.settings["polarphase"]
        for rule in added:
            application.default_router.rules.remove(rule)


class Mount:
    """Whatever goes wrong here, the run goes on."""

    def __init__(
        self, client: Any, spawn: Callable[..., Future[None]], link: str | None, say: Say
    ) -> None:
        self._client, self._token, self._post = client, uuid4().hex, Portable(_post)
        self._around, self._spawn = frame(), spawn
        self._last: Future[None] | None = None
        try:
            if link is None:
                raise LookupError("the scheduler has no web server")
            self._send("<p>Starting.</p>").result(timeout=10)
        except Exception as error:
            self._last = None
            say(f"The /campaign page cannot be shown ({error!r:.200}). The run goes on.")
        else:
            say(f"Campaign page:  {link.removesuffix('/status')}/campaign")

    def _send(self, section: str | None) -> Future[None]:
        async def send() -> None:
            await self._client.run_on_scheduler(self._post, self._token, self._around, section)

        self._last = self._spawn(send())
        return self._last

    @property
    def ready(self) -> bool:
        return self._last is not None and self._last.done()

    def publish(self, section: str) -> None:
        self._send(section)

    def close(self) -> None:
        if self._last is not None and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._last.exception(timeout=2)
                self._send(None).result(timeout=2)
