"""Starting and stopping the server."""

import asyncio
import ipaddress
import logging
import signal
import socket
import sys
from contextlib import suppress

import uvicorn

from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.server.app import build_app
from lightning_ssrcps.llm.server.queries import Limits
from lightning_ssrcps.llm.server.supervisor import Supervisor

_MAX_CONNECTIONS = 256  # past this uvicorn answers 503, so the queue cannot grow without end


def serve(supervisor: Supervisor, limits: Limits, api_key: str | None, host: str, port: int) -> None:
    """Serve until Ctrl-C or SIGTERM. The port answers only once the worker has accepted the model."""
    with _reserve(host, port) as listener:
        if api_key is None and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            warn("Anyone who can reach this machine can use the server. Set SSRCPS_API_KEY to need a key.")
        asyncio.run(_serve(supervisor, limits, api_key, listener))


async def _serve(
    supervisor: Supervisor, limits: Limits, api_key: str | None, listener: socket.socket
) -> None:
    app = build_app(supervisor, limits, api_key)
    # A request ends within the timeout, so only a client that does not read can hold up a stop for longer.
    patience = int(supervisor.settings.timeout) + 1
    config = uvicorn.Config(
        app, lifespan="off", limit_concurrency=_MAX_CONNECTIONS, timeout_graceful_shutdown=patience
    )
    server = uvicorn.Server(config)

    def stop(*cause: object) -> None:
        server.should_exit = True

    # uvicorn takes these over while it runs, and raises them again when it has stopped.
    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    supervising = asyncio.create_task(supervisor.run())
    supervising.add_done_callback(stop)
    try:
        while not supervisor.started.is_set() and not server.should_exit:
            await asyncio.sleep(0.05)
        if not server.should_exit:
            listener.listen(config.backlog)
            logging.getLogger("uvicorn.error").info("The server is running on %s", _url(listener))
            await server.serve([listener])
    finally:
        supervising.cancel()
        try:
            with suppress(asyncio.CancelledError):
                await supervising  # raises why no worker could be started
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


def _reserve(host: str, port: int) -> socket.socket:
    """Bind without listening, so that a port in use shows before the model is loaded."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
    except OSError as error:
        raise OSError(f"Cannot listen on {host}: {error.strerror}. Choose another --host.") from None
    try:
        if sys.platform != "win32":  # there, it would let two servers share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise OSError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port.") from None
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
