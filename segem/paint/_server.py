"""The HTTP server, which answers only its own page on this machine."""

import errno
import json
import os
import re
import secrets
import socketserver
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from segem._util import cause
from segem.errors import InputError, SegemError
from segem.paint._api import Api, Refusal, Reply
from segem.paint._project import Deep, opened
from segem.paint._saving import Saved

_LOOPBACK = "127.0.0.1"
_LARGEST_BODY = 2**25
_ADDRESS_FILE, _ADDRESS = ".address", re.compile(r"(\d+) ([\w-]{32})")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Server(socketserver.ThreadingTCPServer):
    """Every path starts with a random token, which other users and other sites do not know."""

    daemon_threads = True
    request_queue_size = 64  # a browser asks for all the page's modules at once
    allow_reuse_address = os.name == "posix"  # on Windows it would take a port that is in use
    api: Api
    is_closed = False

    def __init__(self, port: int) -> None:
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            why = "it is in use" if error.errno == errno.EADDRINUSE else cause(error)
            raise SegemError(
                f"cannot listen on port {port}: {why}; choose another, or leave out --port"
            ) from error
        self.port, self.token = self.server_address[1], secrets.token_urlsafe(24)
        # Any other name is a stranger's, made to resolve to this machine.
        self.hosts = {f"{x}:{self.port}".removesuffix(":80") for x in (_LOOPBACK, "localhost")}

    def server_close(self) -> None:
        self.is_closed = True
        super().server_close()

    @property
    def address(self) -> str:
        return f"http://{_LOOPBACK}:{self.port}/{self.token}/"


@contextmanager
def serving(
    given: Path,
    output: Path,
    *,
    port: int = 0,
    deep: Deep = None,
    on_save: Callable[[Saved], object] = lambda saved: None,
) -> Iterator[Server]:
    """A server for an image or a folder, which answers at its `address` in `serve_forever`.

    If it can, that is the address that it had last time, so that a tab which is still open can
    hand in its marks.
    """
    with ExitStack() as stack:
        server = stack.enter_context(Server(port)) if port else None  # before anything is written
        project = stack.enter_context(opened(given, output, deep))
        last_port, last_token = _recalled(project.folder / _ADDRESS_FILE)
        with suppress(SegemError):
            server = server or stack.enter_context(Server(last_port))
        server = server or stack.enter_context(Server(0))
        if server.port == last_port:
            server.token = last_token
        _remember(project.folder / _ADDRESS_FILE, server)
        server.api = Api(project, on_save)
        yield server


def _recalled(path: Path) -> tuple[int, str]:
    """The last port and token, unless another user may have written or read them."""
    with suppress(OSError, ValueError):
        if _is_private(path.lstat()) and (found := _ADDRESS.fullmatch(path.read_text("ascii"))):
            return int(found[1]) % 2**16, found[2]
    return 0, ""


def _remember(path: Path, server: Server) -> None:
    with suppress(OSError):  # the next address is then a new one
        path.unlink(missing_ok=True)
        with open(path, "x", encoding="ascii", opener=partial(os.open, mode=0o600)) as file:
            if _is_private(os.fstat(file.fileno())):  # some file systems have no modes
                file.write(f"{server.port} {server.token}")


def _is_private(found: os.stat_result) -> bool:
    return sys.platform == "win32" or (found.st_uid == os.getuid() and not found.st_mode & 0o077)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True  # or a short reply would wait for the browser's delayed ACK
    server: Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # the page was closed
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A log would hold the token, and bury the address."""

    def _respond(self) -> None:
        if self.server.is_closed:  # a connection outlives it, but the marks are no longer its own
            self.close_connection = True
            return
        try:
            path, _, query = self._admitted().partition("?")
            reply = self.server.api.answer(self.command, path, *self._parsed(query))
        except Refusal as refusal:
            self._refuse(refusal.status, str(refusal))
        except SegemError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except Exception as error:
            self._refuse(
                HTTPStatus.INTERNAL_SERVER_ERROR, f"{type(error).__name__}: {cause(error)}"
            )
            raise
        else:
            self._send(reply)

    do_GET = do_PUT = do_POST = _respond

    def _admitted(self) -> str:
        """What follows the token."""
        host, origin = self.headers["Host"], self.headers["Origin"]
        if host not in self.server.hosts or origin not in (None, f"http://{host}"):
            raise Refusal(HTTPStatus.FORBIDDEN, "segem paint answers only its own page")
        token, slash, rest = self.path[1:].partition("/")
        if not (slash and secrets.compare_digest(token.encode(), self.server.token.encode())):
            raise Refusal(HTTPStatus.FORBIDDEN, "open the whole address that `segem paint` printed")
        return rest

    def _parsed(self, query: str) -> tuple[dict[str, int], Any]:
        try:
            length = int(self.headers["Content-Length"] or 0)
            if not 0 <= length <= _LARGEST_BODY:
                raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "that is too much at once")
            body = json.loads(self.rfile.read(length) or "null")
            return {name: int(value) for name, value in parse_qsl(query)}, body
        except (ValueError, RecursionError) as error:
            raise InputError(f"the request is malformed: {error}") from error

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self._send(Reply(message.encode("utf-8", "backslashreplace"), "text/plain", status=status))

    def _send(self, reply: Reply) -> None:
        charset = "; charset=utf-8" * reply.content_type.startswith("text/")
        headers = _HEADERS | {
            "Content-Type": reply.content_type + charset,
            "Content-Length": str(len(reply.body)),
        }
        if reply.facts is not None:
            headers["Segem-Facts"] = json.dumps(reply.facts)
        if reply.status != HTTPStatus.OK:  # a body that is unread must not pass for a request
            headers["Connection"] = "close"
        self.send_response(reply.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)
