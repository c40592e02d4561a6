"""Starts and stops the gRPC server and the metrics endpoint."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server
from threadpoolctl import threadpool_limits

from offbeat.plugin import available_cpus
from offbeat.registry import Registry
from offbeat.serving.folder import ModelFolder
from offbeat.serving.metrics import Metrics
from offbeat.serving.servicer import Servicer
from offbeat_proto import transport
from offbeat_proto.address import DEFAULT_ADDRESS, Address
from offbeat_proto.errors import ServerError

log = logging.getLogger(__name__)

DEFAULT_METRICS_ADDRESS = "127.0.0.1:9464"
_GRACE_SECONDS = 2.0


@dataclass(frozen=True)
class Settings:
    """Port 0 is any free port. Without `metrics_listen`, the default is used if it is free, else any port."""

    folder: Path
    listen: str = DEFAULT_ADDRESS
    metrics_listen: str | None = None
    insecure: bool = False


@dataclass(frozen=True)
class Endpoints:
    grpc: Address
    metrics: Address


def serve(settings: Settings) -> None:
    """Runs until SIGTERM or SIGINT. One line on standard output says that it is ready, and where."""

    async def run() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        # One thread more than there are CPUs lets a short job pass a long one. Each does its own arithmetic.
        loop.set_default_executor(ThreadPoolExecutor(available_cpus() + 1))
        threadpool_limits(1)
        async with running(settings) as endpoints:
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
                with contextlib.suppress(NotImplementedError):
                    loop.add_signal_handler(number, stop.set)
            # The compiler leaves a great many objects, which each full collection would walk again.
            gc.collect()
            gc.freeze()
            print(f"ready: gRPC on {endpoints.grpc}, metrics on http://{endpoints.metrics}/metrics", flush=True)
            await stop.wait()

    asyncio.run(run())


@contextlib.asynccontextmanager
async def running(settings: Settings, registry: Registry | None = None) -> AsyncIterator[Endpoints]:
    """Serves on the current event loop. No port answers before every model is loaded and compiled."""
    listen = _free(Address.parse(settings.listen), "--listen", settings.insecure)
    metrics_listen = _metrics_address(settings.metrics_listen)
    folder = ModelFolder(settings.folder, registry or Registry.discover())
    metrics = Metrics(model.info.name for model in folder)

    server = grpc.aio.server(handlers=[Servicer(folder, metrics).handler()], options=transport.SERVER_OPTIONS)
    checker = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    reflection.enable_server_reflection([transport.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    for service in ("", transport.SERVICE):
        await checker.set(service, health_pb2.HealthCheckResponse.SERVING)
    try:
        listen = listen._replace(port=server.add_insecure_port(str(listen)))
        http, _ = start_http_server(metrics_listen.port, metrics_listen.host, metrics.registry)
    except (RuntimeError, OSError) as error:
        raise ServerError(f"cannot listen on {listen} and {metrics_listen}: {error}") from None
    await server.start()
    try:
        yield Endpoints(listen, metrics_listen._replace(port=http.server_port))
    finally:
        await checker.enter_graceful_shutdown()
        await server.stop(_GRACE_SECONDS)
        http.shutdown()
        http.server_close()


def _metrics_address(given: str | None) -> Address:
    address = Address.parse(given or DEFAULT_METRICS_ADDRESS)
    try:
        return _free(address, "--metrics-listen", anywhere=True)
    except ServerError:
        if given:
            raise
        log.warning("%s is in use, so the metrics get another port; --metrics-listen chooses one", address)
        return address._replace(port=0)


def _free(address: Address, flag: str, anywhere: bool) -> Address:
    """Tries the address before the models load, and with a plainer error than gRPC's."""
    if not (anywhere or address.is_loopback):
        raise ServerError(
            f"{address} is beyond loopback, and calls are neither encrypted nor authenticated; "
            "add --insecure if the network or a proxy guards them"
        )
    # gRPC would bind whichever of localhost's addresses are free, and call that a success.
    address = address._replace(host="127.0.0.1") if address.host == "localhost" else address
    try:
        socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise ServerError(f"cannot listen on {address}: {cause}; choose another address with {flag}") from None
    return address
