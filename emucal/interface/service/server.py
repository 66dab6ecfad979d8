"""The socket, and the web server on it."""

import socket

import uvicorn
from fastapi import FastAPI

from emucal.errors import ProblemError


def listen(host: str, port: int) -> socket.socket:
    """Bound here, not by uvicorn, so that the port is known and a fault has a plain message."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise ProblemError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Give another --host or "
            "--port; --port 0 picks a free one."
        ) from None
    # Connections inherit it. Without it, each reply waits 40 ms between its headers and its body.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def web_server(app: FastAPI) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        log_level="warning",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=5,
    )
    return uvicorn.Server(config)
