"""The blocking client."""

import contextlib
import queue
import threading
import time
import weakref
from collections.abc import Sequence
from typing import Any, Self

import grpc
from numpy.typing import ArrayLike

from offbeat_client.protocol import Action, Call, Conversation, Dial, Operation, Result, Servers, make_query
from offbeat_proto import ModelInfo, Recording, Verdicts, transport
from offbeat_proto.address import DEFAULT_ADDRESS
from offbeat_proto.errors import InputError, OffbeatError, UnavailableError


def connect(addresses: str | Sequence[str] = DEFAULT_ADDRESS, *, timeout: float = 30.0) -> "Client":
    """A client of one server, or of several replicas. It connects on first use.

    timeout: for how many seconds a call keeps trying once no server answers.
    """
    return Client(Servers(addresses, timeout, grpc.insecure_channel))


class Client:
    """Threads can share it. Errors are those of `offbeat_client.errors`, as a local model raises them."""

    def __init__(self, servers: Servers[Any]) -> None:
        self._servers = servers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends its streams too."""
        for channel in self._servers.close():
            channel.close()

    def models(self) -> list[ModelInfo]:
        """Every version of every model."""
        return _Driver(self._servers).run(self._servers.models())

    def model(self, name: str, version: int | None = None) -> ModelInfo:
        return _Driver(self._servers).run(self._servers.model(name, version))

    def classify(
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
        """The verdicts of a whole recording of any length, as `Model.predict` gives them."""
        query = make_query(model, version, rate, false_alarm_rate, posteriors, details)
        with contextlib.closing(_Driver(self._servers)) as driver:
            return driver.run(self._servers.classify(query, samples))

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
        """Opens a stream, fresh or from a checkpoint. Give your sensor's `rate` to have it checked.

        checkpoint_interval: about the most samples that the client keeps for resuming.
        """
        query = make_query(model, version, rate, false_alarm_rate, posteriors, details)
        return Stream(_Driver(self._servers), Conversation(self._servers, query, checkpoint, checkpoint_interval))


class Stream:
    """A stream on a server. After a break it resumes by itself, with no verdict lost, repeated or changed."""

    def __init__(self, driver: "_Driver", conversation: Conversation) -> None:
        self._driver, self._conversation = driver, conversation
        self._release = weakref.finalize(self, driver.close)
        driver.run(conversation.open())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._release()

    @property
    def model(self) -> ModelInfo:
        return self._conversation.model

    @property
    def offset(self) -> int:
        """How many samples the stream has had, those before its checkpoint included."""
        return self._conversation.offset

    def push(self, samples: ArrayLike) -> Verdicts:
        """One verdict for each of the next samples. If it raises, the stream is as it was before."""
        return self._driver.run(self._conversation.push(samples))

    def skip(self, count: int) -> Verdicts:
        """Declares that `count` samples were lost."""
        return self._driver.run(self._conversation.skip(count))

    def checkpoint(self) -> bytes:
        """All that a later stream, remote or local, needs to go on from here."""
        return self._driver.run(self._conversation.checkpoint())


class _Driver:
    """Performs a protocol's actions by blocking. It holds at most one streaming call."""

    def __init__(self, servers: Servers[Any]) -> None:
        self._servers = servers
        self._turns = threading.Lock()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._call: Any = None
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

    def _perform(self, action: Action) -> Any:
        if self._closed:
            raise InputError("the stream is closed")
        if isinstance(action, float):
            return time.sleep(action)
        if isinstance(action, Call | Dial):
            self._address, stub = str(action.address), self._servers.stub(action.address)
        try:
            if isinstance(action, Call):
                return getattr(stub, action.method)(action.request)
            if isinstance(action, Dial):
                self._hang_up()
                self._requests = queue.SimpleQueue()
                self._call = stub.Stream(iter(self._requests.get, None))
                return None
            self._requests.put(action)
            return next(self._call)
        except grpc.RpcError as failure:
            self._hang_up()
            raise transport.from_status(failure, self._address) from None
        except StopIteration:
            raise UnavailableError(f"{self._address} ended the stream") from None
