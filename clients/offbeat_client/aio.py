"""The asyncio client. Arguments and results are those of the blocking one, which describes them."""

import asyncio
import contextlib
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from typing import Any, Self, TypeVar, Unpack

import grpc
from numpy.typing import ArrayLike

from offbeat_client import protocol
from offbeat_client.protocol import Action, Call, Dial, Operation, QueryOptions, Result, Servers, StreamOptions, Track
from offbeat_client.protocol.track import Step
from offbeat_client.security import TLS, File, Token
from offbeat_proto import Adaptation, ModelInfo, Recording, Verdicts, transport
from offbeat_proto.address import DEFAULT_ADDRESS
from offbeat_proto.errors import InputError, OffbeatError, UnavailableError

Key = TypeVar("Key", bound=Hashable)


def connect(
    addresses: str | Sequence[str] = DEFAULT_ADDRESS,
    *,
    timeout: float = 30.0,
    token: str | None = None,
    token_file: File | None = None,
    tls: TLS | None = None,
) -> "Client":
    """Use it as `async with connect(address) as client`."""
    return Client(Servers(addresses, timeout, Token(token, token_file), tls, grpc.aio))


class _Closing:
    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        raise NotImplementedError


class Client(_Closing):
    """Belongs to the event loop that first uses it."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers

    async def close(self) -> None:
        for channel in self._servers.close():
            await channel.close()

    async def models(self) -> list[ModelInfo]:
        return await _Driver(self._servers).run(self._servers.models())

    async def model(self, name: str, version: int | None = None) -> ModelInfo:
        return await _Driver(self._servers).run(self._servers.model(name, version))

    async def classify(self, model: str, samples: ArrayLike | Recording, **options: Unpack[QueryOptions]) -> Verdicts:
        async with _Driver(self._servers) as driver:
            return await driver.run(protocol.classify(self._servers, model, samples, options))

    def stream(self, model: str, checkpoint: bytes | None = None, **options: Unpack[StreamOptions]) -> "Stream":
        """It opens when awaited, or on entering `async with`."""
        return Stream(self._servers, Track(model, checkpoint, options))

    def gateway(self) -> "Gateway":
        return Gateway(self._servers)


class Stream(_Closing):
    """A cancelled push, as by a timeout, has not happened: push the same samples again."""

    def __init__(self, servers: Servers, track: Track) -> None:
        self._driver, self._conversation = _Driver(servers), protocol.Conversation(servers, track)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not self._conversation.track.is_open:
            await self._driver.run(self._conversation.run(Track.open))
        return self

    async def close(self) -> None:
        await self._driver.close()

    @property
    def model(self) -> ModelInfo:
        return self._track().model

    @property
    def offset(self) -> int:
        return self._track().offset

    async def push(self, samples: ArrayLike) -> Verdicts:
        return await self._run(lambda track: track.push(samples))

    async def skip(self, count: int) -> Verdicts:
        return await self._run(lambda track: track.skip(count))

    async def checkpoint(self) -> bytes:
        return await self._run(Track.checkpoint)

    async def calibrate(self, samples: ArrayLike | Recording, label: str) -> Adaptation:
        return await self._run(lambda track: track.calibrate(samples, label))

    async def profile(self) -> bytes:
        return await self._run(Track.profile)

    def _track(self) -> Track:
        if not self._conversation.track.is_open:
            raise InputError("the stream is not open yet: await it, or use `async with`")
        return self._conversation.track

    async def _run(self, begin: Callable[[Track], Step[Result]]) -> Result:
        self._track()
        return await self._driver.run(self._conversation.run(begin))


class Gateway(_Closing):
    def __init__(self, servers: Servers) -> None:
        self._driver, self._board = _Driver(servers), protocol.Switchboard(servers)

    async def close(self) -> None:
        await self._driver.close()

    async def open(
        self, key: Hashable, model: str, checkpoint: bytes | None = None, **options: Unpack[StreamOptions]
    ) -> None:
        await self._driver.run(self._board.open(key, Track(model, checkpoint, options)))

    async def drop(self, key: Hashable) -> None:
        await self._driver.run(self._board.drop(key))

    def model(self, key: Hashable) -> ModelInfo:
        return self._board.track(key).model

    async def push(self, chunks: Mapping[Key, ArrayLike]) -> dict[Key, Verdicts | OffbeatError]:
        return await self._driver.run(self._board.push(chunks))

    async def skip(self, key: Hashable, count: int) -> Verdicts:
        return await self._driver.run(self._board.run(key, lambda track: track.skip(count)))

    async def checkpoint(self, key: Hashable) -> bytes:
        return await self._driver.run(self._board.run(key, Track.checkpoint))

    async def calibrate(self, key: Hashable, samples: ArrayLike | Recording, label: str) -> Adaptation:
        return await self._driver.run(self._board.run(key, lambda track: track.calibrate(samples, label)))

    async def profile(self, key: Hashable) -> bytes:
        return await self._driver.run(self._board.run(key, Track.profile))


class _Driver(_Closing):
    """Performs a protocol's actions on the event loop. It holds at most one streaming call."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._turns = asyncio.Lock()
        self._call: Any = None
        self._own_channel: Any = None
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

    async def close(self) -> None:
        self._closed = True
        await self._hang_up()

    async def _hang_up(self) -> None:
        if self._call is not None:
            self._call.cancel()
        own, self._own_channel = self._own_channel, None
        for channel in self._servers.release(own):
            await channel.close()

    async def _perform(self, action: Action) -> Any:
        if self._closed:
            raise InputError("the stream is closed")
        if isinstance(action, float):
            return await asyncio.sleep(action)
        if isinstance(action, Call | Dial):
            self._address, stub = str(action.address), self._servers.stub(action.address)
            metadata = self._servers.token.metadata()
        try:
            if isinstance(action, Call):
                return await getattr(stub, action.method)(action.request, metadata=metadata)
            if isinstance(action, Dial):
                if self._call is not None:
                    await self._hang_up()
                    self._own_channel, stub = self._servers.connect(action.address)
                self._call = getattr(stub, action.method)(metadata=metadata)
                return None
            # Writing to a call that has ended says only that; reading says why.
            with contextlib.suppress(asyncio.InvalidStateError):
                await self._call.write(action)
            response = await self._call.read()
        except grpc.RpcError as failure:
            await self._hang_up()
            raise transport.from_status(failure, self._address) from None
        except asyncio.CancelledError:
            # gRPC also raises this when it is the call that was cancelled, and not the caller's task.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            response = grpc.aio.EOF
        if response is grpc.aio.EOF:
            raise UnavailableError(f"the stream to {self._address} has ended")
        return response
