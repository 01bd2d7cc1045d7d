"""A running `segem paint`, and the requests that its page makes."""

import json
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from segem.paint import serving


@contextmanager
def painting(given, output="out", **options):
    with serving(Path(given), Path(output), **options) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield Client(server)
        finally:
            server.shutdown()
            thread.join()


def stroke(label, *points, size=5):
    return {"kind": "stroke", "label": label, "size": size, "points": [*map(list, points)]}


def pointed(kind, *points):
    return {"kind": kind, "points": [*map(list, points)]}


class Client:
    def __init__(self, server):
        self.server, self.address = server, server.address

    def ask(self, path, method="GET", body=None, **headers):
        """`path` follows the token, unless it starts with a slash."""
        path = path if path.startswith("/") else f"/{self.server.token}/{path}"
        with closing(HTTPConnection(*self.server.server_address)) as connection:
            text = body if isinstance(body, bytes | None) else json.dumps(body)
            connection.request(method, path, text, headers)
            reply = connection.getresponse()
            return SimpleNamespace(status=reply.status, body=reply.read(), headers=reply.headers)

    def json(self, path, method="GET"):
        reply = self.ask(path, method)
        assert reply.status == 200, reply.body
        return json.loads(reply.body)

    def marks(self, index=0):
        return self.json(f"images/{index}/marks")["value"]

    def try_marks(self, marks, index=0):
        path = f"images/{index}/marks"
        return self.ask(path, "PUT", {"value": marks, "revision": self.json(path)["revision"]})

    def mark(self, *marks, index=0):
        reply = self.try_marks(marks, index)
        assert reply.status == 200, reply.body

    def choose(self, names=("background", "object"), by="auto"):
        body = {"value": {"names": names, "by": by}, "revision": self.json("project")["revision"]}
        return self.ask("choices", "PUT", body)

    def notes(self, index=0):
        return json.loads(self.ask(f"images/{index}/labels").headers["Segem-Facts"])["notes"]

    def names(self):
        return self.json("project")["value"]["names"]

    def labels(self, index=0, query=""):
        reply = self.ask(f"images/{index}/labels?{query}")
        assert reply.status == 200, reply.body
        shape = json.loads(reply.headers["Segem-Facts"])["shape"]
        return np.frombuffer(reply.body, np.uint8).reshape(shape) if reply.body else None
