"""The asyncio client. Arguments and results are those of the blocking one, which describes them."""

import asyncio
import contextlib
from collections.abc import Generator, Sequence
from typing import Any, Self

import grpc
from numpy.typing import ArrayLike

from offbeat_client.protocol import Action, Call, Conversation, Dial, Operation, Result, Servers, make_query
from offbeat_proto import ModelInfo, Recording, Verdicts, transport
from offbeat_proto.address import DEFAULT_ADDRESS
from offbeat_proto.errors import InputError, OffbeatError, UnavailableError


def connect(addresses: str | Sequence[str] = DEFAULT_ADDRESS, *, timeout: float = 30.0) -> "Client":
    """Use it as `async with connect(address) as client`."""
    return Client(Servers(addresses, timeout, grpc.aio.insecure_channel))


class Client:
    """Belongs to the event loop that first uses it."""

    def __init__(self, servers: Servers[Any]) -> None:
        self._servers = servers

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for channel in self._servers.close():
            await channel.close()

    async def models(self) -> list[ModelInfo]:
        return await _Driver(self._servers).run(self._servers.models())

    async def model(self, name: str, version: int | None = None) -> ModelInfo:
        return await _Driver(self._servers).run(self._servers.model(name, version))

    async def classify(
        self,
        model: str,
        samples: ArrayLike | Recording,
        *,
        version: int | None = None,
        rate: float | None = None,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
    ) -> Verdicts:
        query = make_query(model, version, rate, false_alarm_rate, posteriors, details)
        with contextlib.closing(_Driver(self._servers)) as driver:
            return await driver.run(self._servers.classify(query, samples))

    def stream(
        self,
        model: str,
        checkpoint: bytes | None = None,
        *,
        version: int | None = None,
        rate: float | None = None,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
        checkpoint_interval: int | None = None,
    ) -> "Stream":
        """It opens when awaited, or on entering `async with`."""
        query = make_query(model, version, rate, false_alarm_rate, posteriors, details)
        return Stream(_Driver(self._servers), Conversation(self._servers, query, checkpoint, checkpoint_interval))


class Stream:
    """A cancelled push, as by a timeout, has not happened: push the same samples again."""

    def __init__(self, driver: "_Driver", conversation: Conversation) -> None:
        self._driver, self._conversation = driver, conversation
        self._opened = False

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not self._opened:
            await self._driver.run(self._conversation.open())
            self._opened = True
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._driver.close()

    @property
    def model(self) -> ModelInfo:
        return self._open_conversation().model

    @property
    def offset(self) -> int:
        return self._open_conversation().offset

    async def push(self, samples: ArrayLike) -> Verdicts:
        return await self._driver.run(self._open_conversation().push(samples))

    async def skip(self, count: int) -> Verdicts:
        return await self._driver.run(self._open_conversation().skip(count))

    async def checkpoint(self) -> bytes:
        return await self._driver.run(self._open_conversation().checkpoint())

    def _open_conversation(self) -> Conversation:
        if not self._opened:
            raise InputError("the stream is not open yet: await it, or use `async with`")
        return self._conversation


class _Driver:
    """Performs a protocol's actions on the event loop. It holds at most one streaming call."""

    def __init__(self, servers: Servers[Any]) -> None:
        self._servers = servers
        self._turns = asyncio.Lock()
        self._call: Any = None
        self._address = ""
        self._closed = False

    async def run(self, operation: Operation[Result]) -> Result:
        async with self._turns:
            try:
                action = next(operation)
                while True:
                    try:
                        response = await self._perform(action)
                    except OffbeatError as error:
                        action = operation.throw(error)
                    else:
                        action = operation.send(response)
            except StopIteration as end:
                return end.value

    def close(self) -> None:
        self._closed = True
        self._hang_up()

    def _hang_up(self) -> None:
        if self._call is not None:
            self._call.cancel()

    async def _perform(self, action: Action) -> Any:
        if self._closed:
            raise InputError("the stream is closed")
        if isinstance(action, float):
            return await asyncio.sleep(action)
        if isinstance(action, Call | Dial):
            self._address, stub = str(action.address), self._servers.stub(action.address)
        try:
            if isinstance(action, Call):
                return await getattr(stub, action.method)(action.request)
            if isinstance(action, Dial):
                self._hang_up()
                self._call = stub.Stream()
                return None
            # Writing to a call that has ended says only that; reading says why.
            with contextlib.suppress(asyncio.InvalidStateError):
                await self._call.write(action)
            response = await self._call.read()
        except grpc.RpcError as failure:
            raise transport.from_status(failure, self._address) from None
        except asyncio.CancelledError:
            # gRPC also raises this when it is the call that was cancelled, and not the caller's task.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            response = grpc.aio.EOF
        if response is grpc.aio.EOF:
            raise UnavailableError(f"the stream to {self._address} has ended")
        return response
