"""A web server and a mock of S3, both on loopback, that count requests and can be slow or fail."""

import logging
import os
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote, urlsplit


class Traffic:
    """What a server was asked and sent. `fault(method, target)` may give a status, or "drop"."""

    def __init__(self):
        self.url, self.delay, self.ranges = "", 0.0, True
        self.fault = lambda method, target: None
        self.clear()

    def clear(self):
        self.requests, self.sizes = [], []

    def answer(self, method, target):
        self.requests.append((method, target))
        time.sleep(self.delay)
        return self.fault(method, target)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        traffic = self.server.traffic
        path = self.server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        usual = 200 if path.is_file() else self.server.folder_status if path.is_dir() else 404
        status = traffic.answer(self.command, self.path) or usual
        if status == "drop":
            return
        body = path.read_bytes() if status == 200 else b""
        if body and traffic.ranges and self.headers["Range"]:
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            status = 206
            body = body[int(first) : int(last or len(body)) + 1] if first else body[-int(last) :]
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if self.server.etags and status in (200, 206):
            self.send_header("ETag", f'"{path.stat().st_mtime_ns}"')
        self.end_headers()
        if self.command == "GET":
            traffic.sizes.append(len(body))
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


@contextmanager
def _running(server, traffic):
    traffic.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield traffic
    finally:
        server.shutdown()
        server.server_close()


def web_server(folder, folder_status=404, etags=False):
    server = _Server(("127.0.0.1", 0), _Handler)
    server.folder, server.traffic = folder, Traffic()
    server.folder_status, server.etags = folder_status, etags
    return _running(server, server.traffic)


@contextmanager
def mock_s3():
    """Yields the traffic, with `options` for fsspec and `system`, which has the bucket "data"."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, traffic = DomainDispatcherApplication(create_backend_app), Traffic()

    def application(environ, start_response):
        if status := traffic.answer(environ["REQUEST_METHOD"], environ["RAW_URI"]):
            start_response(f"{status} Fault", [("Content-Length", "0")])
            return []
        body = b"".join(moto(environ, start_response))
        traffic.sizes.append(len(body))
        return [body]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with _running(make_server("127.0.0.1", 0, application, threaded=True), traffic):
        # Should the options be lost on the way, the defaults still lead nowhere but here.
        environment = {"AWS_ENDPOINT_URL": traffic.url, "AWS_EC2_METADATA_DISABLED": "true"}
        environment |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy")
        with mock.patch.dict(os.environ, environment):
            import s3fs

            traffic.options = {"key": "dummy-key", "secret": "dummy-secret"}
            traffic.options["endpoint_url"] = traffic.url
            traffic.system = s3fs.S3FileSystem(**traffic.options, use_listings_cache=False)
            traffic.system.makedirs("data", exist_ok=True)  # moto keeps it for the whole process
            yield traffic
