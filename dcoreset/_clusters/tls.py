"""Keeping one broken TLS connection from taking others with it.

With OpenSSL 3.4 or later, Python leaves a broken pipe in OpenSSL's queue of errors, and then blames
the thread's next read for it, on any connection (python/cpython#148594).
"""

import ssl
from contextlib import suppress
from typing import Any

from distributed import Worker, WorkerPlugin
from tornado.iostream import IOStream, SSLIOStream


def _close(stream: SSLIOStream, exc_info: Any = False) -> None:
    with suppress(ssl.SSLError):  # Python has no call that empties the queue, but this failure does
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")
    IOStream.close(stream, exc_info)


class ForgetErrors(WorkerPlugin):
    """Empties the queue whenever a connection closes, in each process where it is set up."""

    def setup(self, worker: Worker | None = None) -> None:
        SSLIOStream.close = _close  # type: ignore[method-assign,assignment]
