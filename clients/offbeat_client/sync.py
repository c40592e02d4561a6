"""The blocking client."""

import queue
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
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
    """A client of one server, or of several replicas. It connects on first use.

    timeout: for how many seconds a call keeps trying once no server answers.
    token, token_file: a bearer token. The file is read for each call, so it can be rotated.
    """
    return Client(Servers(addresses, timeout, Token(token, token_file), tls, grpc))


class _Closing:
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        raise NotImplementedError


class Client(_Closing):
    """Threads can share it. Errors are those of `offbeat_client.errors`, as a local model raises them."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers

    def close(self) -> None:
        """Ends its streams too."""
        for channel in self._servers.close():
            channel.close()

    def models(self) -> list[ModelInfo]:
        """Every version of every model."""
        return _Driver(self._servers).run(self._servers.models())

    def model(self, name: str, version: int | None = None) -> ModelInfo:
        return _Driver(self._servers).run(self._servers.model(name, version))

    def classify(self, model: str, samples: ArrayLike | Recording, **options: Unpack[QueryOptions]) -> Verdicts:
        """The verdicts of a whole recording of any length, as `Model.predict` gives them."""
        with _Driver(self._servers) as driver:
            return driver.run(protocol.classify(self._servers, model, samples, options))

    def stream(self, model: str, checkpoint: bytes | None = None, **options: Unpack[StreamOptions]) -> "Stream":
        """Opens a stream, fresh or from a checkpoint. `StreamOptions` describes the options."""
        return Stream(self._servers, Track(model, checkpoint, options))

    def gateway(self) -> "Gateway":
        """For many sensors at once."""
        return Gateway(self._servers)


class Stream(_Closing):
    """A stream on a server. After a break it resumes by itself, with no verdict lost, repeated or changed.

    If its model is gone by then, it warms up again on the new version, with a ModelChangedWarning.
    """

    def __init__(self, servers: Servers, track: Track) -> None:
        self._driver, self._conversation = _Driver(servers), protocol.Conversation(servers, track)
        self._release = weakref.finalize(self, self._driver.close)
        self._run(Track.open)

    def close(self) -> None:
        self._release()

    @property
    def model(self) -> ModelInfo:
        return self._conversation.track.model

    @property
    def offset(self) -> int:
        """How many samples the stream has had, those before its checkpoint included."""
        return self._conversation.track.offset

    def push(self, samples: ArrayLike) -> Verdicts:
        """One verdict for each of the next samples. If it raises, the stream is as it was before."""
        return self._run(lambda track: track.push(samples))

    def skip(self, count: int) -> Verdicts:
        """Declares that `count` samples were lost."""
        return self._run(lambda track: track.skip(count))

    def checkpoint(self) -> bytes:
        """All that a later stream, remote or local, needs to go on from here."""
        return self._run(Track.checkpoint)

    def calibrate(self, samples: ArrayLike | Recording, label: str) -> Adaptation:
        """Fits this stream to a few seconds of a known class, or raises CalibrationError and changes nothing."""
        return self._run(lambda track: track.calibrate(samples, label))

    def profile(self) -> bytes:
        """What its calibrations have changed, to pass as `profile` on the same person's next visit."""
        return self._run(Track.profile)

    def _run(self, begin: Callable[[Track], Step[Result]]) -> Result:
        return self._driver.run(self._conversation.run(begin))


class Gateway(_Closing):
    """Many streams that share each message. Each has a key of your choice, and otherwise acts as a `Stream`."""

    def __init__(self, servers: Servers) -> None:
        self._driver, self._board = _Driver(servers), protocol.Switchboard(servers)
        self._release = weakref.finalize(self, self._driver.close)

    def close(self) -> None:
        self._release()

    def open(
        self, key: Hashable, model: str, checkpoint: bytes | None = None, **options: Unpack[StreamOptions]
    ) -> None:
        self._driver.run(self._board.open(key, Track(model, checkpoint, options)))

    def drop(self, key: Hashable) -> None:
        """Closes one stream."""
        self._driver.run(self._board.drop(key))

    def model(self, key: Hashable) -> ModelInfo:
        return self._board.track(key).model

    def push(self, chunks: Mapping[Key, ArrayLike]) -> dict[Key, Verdicts | OffbeatError]:
        """The next samples of any of the streams. One that fails has its error for a result, and is as it was."""
        return self._driver.run(self._board.push(chunks))

    def skip(self, key: Hashable, count: int) -> Verdicts:
        return self._driver.run(self._board.run(key, lambda track: track.skip(count)))

    def checkpoint(self, key: Hashable) -> bytes:
        return self._driver.run(self._board.run(key, Track.checkpoint))

    def calibrate(self, key: Hashable, samples: ArrayLike | Recording, label: str) -> Adaptation:
        return self._driver.run(self._board.run(key, lambda track: track.calibrate(samples, label)))

    def profile(self, key: Hashable) -> bytes:
        return self._driver.run(self._board.run(key, Track.profile))


class _Driver(_Closing):
    """Performs a protocol's actions by blocking. It holds at most one streaming call."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._turns = threading.Lock()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._call: Any = None
        self._own_channel: Any = None
        self._address = ""
        self._closed = False

    def run(self, operation: Operation[Result]) -> Result:
        with self._turns:
            try:
                action = next(operation)
                while True:
                    try:
                        response = self._perform(action)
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
            self._requests.put(None)
            self._call.cancel()
        own, self._own_channel = self._own_channel, None
        for channel in self._servers.release(own):
            channel.close()

    def _perform(self, action: Action) -> Any:
        if self._closed:
            raise InputError("the stream is closed")
        if isinstance(action, float):
            return time.sleep(action)
        if isinstance(action, Call | Dial):
            self._address, stub = str(action.address), self._servers.stub(action.address)
            metadata = self._servers.token.metadata()
        try:
            if isinstance(action, Call):
                return getattr(stub, action.method)(action.request, metadata=metadata)
            if isinstance(action, Dial):
                if self._call is not None:
                    self._hang_up()
                    self._own_channel, stub = self._servers.connect(action.address)
                self._requests = queue.SimpleQueue()
                self._call = getattr(stub, action.method)(iter(self._requests.get, None), metadata=metadata)
                return None
            self._requests.put(action)
            return next(self._call)
        except grpc.RpcError as failure:
            self._hang_up()
            raise transport.from_status(failure, self._address) from None
        except StopIteration:
            raise UnavailableError(f"{self._address} ended the stream") from None
