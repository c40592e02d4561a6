"""The replicas of a server: connections to them, and trying again until one answers."""

import contextlib
import random
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from offbeat_client.protocol.track import make_query
from offbeat_client.security import TLS, Token
from offbeat_proto import ModelInfo, codec, transport
from offbeat_proto.address import Address
from offbeat_proto.errors import BusyError, InputError, UnavailableError
from offbeat_proto.v1 import inference_pb2 as pb
from offbeat_proto.v1.inference_pb2_grpc import InferenceServiceStub

_FIRST_CONTACT_SECONDS = 3.0


@dataclass(frozen=True)
class Call:
    """A unary call."""

    address: Address
    method: str
    request: Any


@dataclass(frozen=True)
class Dial:
    """Drop the streaming call, if there is one, and begin another."""

    address: Address
    method: str


Action: TypeAlias = Call | Dial | pb.StreamRequest | pb.GatewayRequest | float
"""A request is sent on the streaming call and answered; a number is a pause in seconds."""

Result = TypeVar("Result")
Operation: TypeAlias = Generator[Action, Any, Result]


class Servers:
    """They are tried in turn. `library` is grpc or grpc.aio."""

    def __init__(
        self, addresses: str | Sequence[str], timeout: float, token: Token, tls: TLS | None, library: Any
    ) -> None:
        self._addresses = [Address.parse(each) for each in ([addresses] if isinstance(addresses, str) else addresses)]
        if not self._addresses:
            raise InputError("give at least one server address")
        if not (isinstance(timeout, int | float) and timeout >= 0):
            raise InputError(f"the timeout is a number of seconds that is not negative, not {timeout!r}")
        if tls is not None:
            tls.check()
        self._timeout, self.token, self._tls, self._library = timeout, token, tls, library
        self._tls_contents = tls and tls.contents()
        self._turn = 0
        self._shared: dict[Address, InferenceServiceStub] = {}
        self._channels: set[Any] = set()
        self._reached = self._closed = False

    def stub(self, address: Address) -> Any:
        """On the connection that all calls to this address share."""
        stub = None if self._closed else self._shared.get(address)
        if stub is None:
            stub = self._shared[address] = self.connect(address)[1]
        return stub

    def connect(self, address: Address) -> tuple[Any, InferenceServiceStub]:
        """A new connection. A load balancer picks a replica for each, so a stream that resumes takes its own."""
        if self._closed:
            raise InputError("the client is closed")
        options: list[tuple[str, Any]] = [
            *transport.CLIENT_OPTIONS,
            ("grpc.enable_http_proxy", int(not address.is_loopback)),
        ]
        if self._tls is None:
            channel = self._library.insecure_channel(str(address), options)
        else:
            options += [("grpc.ssl_target_name_override", name) for name in [self._tls.server_name] if name]
            channel = self._library.secure_channel(str(address), self._tls.credentials(), options)
        self._channels.add(channel)
        return channel, InferenceServiceStub(channel)

    def release(self, channel: Any) -> list[Any]:
        """Like `close`, it returns what the driver is to close."""
        self._channels.discard(channel)
        return [] if channel is None else [channel]

    def close(self) -> list[Any]:
        self._closed = True
        return list(self._channels)

    def persist(self, attempt: Callable[[Address], Operation[Result]], patient: bool = False) -> Operation[Result]:
        """Repeats an operation until a server answers it.

        It gives up `timeout` after the first failure, or sooner if none has ever answered: then the address is
        more likely wrong than the server away. Only a `patient` one waits for room on servers that are all full.
        """
        deadline, pause = None, 0.05
        while True:
            first, full = self._turn, True
            for turn in range(first, first + len(self._addresses)):
                try:
                    result = yield from attempt(self._addresses[turn % len(self._addresses)])
                except UnavailableError as error:
                    failure, full = error, full and isinstance(error, BusyError)
                    self._follow_rotation()
                else:
                    self._turn, self._reached = turn, True
                    return result
            patience = self._timeout if self._reached else min(self._timeout, _FIRST_CONTACT_SECONDS)
            deadline = deadline or time.monotonic() + patience
            if time.monotonic() >= deadline or (full and not patient):
                raise failure
            # The jitter keeps the clients of a dead server from all returning at once.
            yield min(pause * random.uniform(0.5, 1), max(deadline - time.monotonic(), 0.0))
            pause = min(2 * pause, 1.0)

    def _follow_rotation(self) -> None:
        """gRPC reconnects with the files that a channel began with, so new ones need new channels."""
        # A file may be missing in the middle of its rotation.
        with contextlib.suppress(InputError):
            if self._tls and (contents := self._tls.contents()) != self._tls_contents:
                self._tls_contents, self._shared = contents, {}

    def pass_over(self, address: Address) -> None:
        """After a farewell, the next address comes first."""
        self._turn = self._addresses.index(address) + 1

    def call(self, method: str, request: Any) -> Operation[Any]:
        def attempt(address: Address) -> Operation[Any]:
            return (yield Call(address, method, request))

        return self.persist(attempt)

    def models(self) -> Operation[list[ModelInfo]]:
        response = yield from self.call("ListModels", pb.ListModelsRequest())
        return [codec.unpack_info(each) for each in response.models]

    def model(self, name: str, version: int | None) -> Operation[ModelInfo]:
        query = make_query(name, {"version": version})
        response = yield from self.call("GetModel", pb.GetModelRequest(model=query.model, version=query.version))
        return codec.unpack_info(response.model)
