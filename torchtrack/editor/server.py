"""Serves the page and its `Editor` on loopback, to whoever has the address.

The page posts a method's arguments, as a JSON object, to the method's name. An error comes back as plain text.
"""

import contextlib
import hmac
import http.server
import logging
import re
import secrets
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from importlib import resources
from typing import Any
from urllib.parse import parse_qsl

from pydantic import ValidationError, validate_call
from pydantic_core import from_json, to_json

from ..core.errors import InputError, first_line
from ..core.limits import SETTINGS
from ..core.redaction import redact
from .editor import Editor, Outdated
from .previews import Previews

log = logging.getLogger("torchtrack")
_PAGE = resources.files(__package__) / "page"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
# A tunnel may end at any port. Another name is some other site's, which has been pointed at this machine.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_Answer = tuple[HTTPStatus, str, bytes]  # with the body's type


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let two programs share the port
    request_queue_size = 64

    def __init__(self, editor: Editor, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.token = secrets.token_urlsafe(24)
        self.files = {file.name: file for file in _PAGE.iterdir()} | {"": _PAGE / "index.html"}
        previews = Previews(editor)
        self.still: Callable[..., bytes] = validate_call(previews.still)
        posted: list[Callable[..., Any]] = [editor.open, editor.save, editor.keep, editor.copy]
        posted += [previews.status, previews.people, previews.counts, previews.ground]
        self.questions = {method.__name__: validate_call(method) for method in posted}

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(http.server.BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        self._answer(self._get)

    def do_POST(self) -> None:
        self._answer(self._post)

    def _answer(self, route: Callable[[str, str], _Answer]) -> None:
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        if not _LOOPBACK.fullmatch(host):
            answer = _error(HTTPStatus.FORBIDDEN, "this page is served only as 127.0.0.1 or localhost")
        elif origin != f"http://{host}" and (origin is not None or self.command != "GET"):
            answer = _error(HTTPStatus.FORBIDDEN, "the request is not from this page")
        elif not (slash and hmac.compare_digest(token.encode(), self.server.token.encode())):
            answer = _error(HTTPStatus.FORBIDDEN, "open the whole address that `torchtrack draw` printed")
        else:
            answer = _guarded(route, name, query)
        status, kind, body = answer
        self.send_response(status)
        for key, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body)

    def _get(self, name: str, query: str) -> _Answer:
        if name == "still":
            return HTTPStatus.OK, "image/jpeg", self.server.still(**dict(parse_qsl(query, keep_blank_values=True)))
        if not (file := self.server.files.get(name)) or not (kind := _TYPES.get(file.name.rpartition(".")[2])):
            return _error(HTTPStatus.NOT_FOUND, "there is no such page")
        return HTTPStatus.OK, f"{kind}; charset=utf-8", file.read_bytes()

    def _post(self, name: str, _: str) -> _Answer:
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > SETTINGS:
            return _error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the request is too long, or does not say how long")
        body = self.rfile.read(int(length))
        if name not in self.server.questions:
            return _error(HTTPStatus.NOT_FOUND, "there is no such page")
        try:
            arguments = {**from_json(body, allow_inf_nan=False)}
        except (TypeError, ValueError):
            return _error(HTTPStatus.BAD_REQUEST, "the request is no JSON object")
        return HTTPStatus.OK, "application/json", to_json(self.server.questions[name](**arguments), inf_nan_mode="null")

    def log_message(self, format: str, *arguments: Any) -> None:
        """Requests have the token in them, and are not logged."""


def _guarded(route: Callable[[str, str], _Answer], name: str, query: str) -> _Answer:
    try:
        return route(name, query)
    except ValidationError as errors:
        error = errors.errors()[0]
        return _error(HTTPStatus.BAD_REQUEST, f"{'.'.join(map(str, error['loc']))}: {error['msg']}")
    except InputError as error:
        return _error(HTTPStatus.CONFLICT if isinstance(error, Outdated) else HTTPStatus.BAD_REQUEST, str(error))
    except Exception as error:
        log.warning("the page's request %r failed: %r", name, error)
        return _error(HTTPStatus.INTERNAL_SERVER_ERROR, first_line(error))


def _error(status: HTTPStatus, message: str) -> _Answer:
    return status, "text/plain; charset=utf-8", redact(message).encode(errors="replace")


@contextlib.contextmanager
def serving(editor: Editor, port: int = 0) -> Iterator[str]:
    """Serve on threads, and give the page's address. Port 0 is any that is free."""
    try:
        server = _Server(editor, port)
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}") from error
    with server:
        threading.Thread(target=server.serve_forever, args=[0.05], name="torchtrack-page", daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/{server.token}/"
        finally:
            server.shutdown()
