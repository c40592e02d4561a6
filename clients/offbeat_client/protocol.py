"""What a client says and when, apart from how it waits, so that the sync and asyncio clients share it.

Each operation is a generator that yields actions. A driver performs them, and sends back the response or
throws in the error.
"""

import random
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from offbeat_proto import ModelInfo, Recording, Verdicts, codec, transport
from offbeat_proto.address import Address
from offbeat_proto.arrays import Array
from offbeat_proto.errors import CheckpointError, InputError, UnavailableError
from offbeat_proto.info import as_false_alarm_rate, as_gap
from offbeat_proto.v1 import inference_pb2 as pb
from offbeat_proto.v1.inference_pb2_grpc import InferenceServiceStub

_FIRST_CONTACT_SECONDS = 3.0
_CHUNK_BYTES = 2**20


@dataclass(frozen=True)
class Call:
    """A unary call."""

    address: Address
    method: str
    request: Any


@dataclass(frozen=True)
class Dial:
    """Drop the stream's call, if it has one, and begin another."""

    address: Address


Action: TypeAlias = Call | Dial | pb.StreamRequest | float
"""A request is sent on the stream's call and answered; a number is a pause in seconds."""

Result = TypeVar("Result")
Operation: TypeAlias = Generator[Action, Any, Result]
Channel = TypeVar("Channel")


class Servers(Generic[Channel]):
    """Replicas of one server, tried in turn, with a channel to each that has been used."""

    def __init__(self, addresses: str | Sequence[str], timeout: float, dial: Callable[[str, Any], Channel]) -> None:
        self._addresses = [Address.parse(each) for each in ([addresses] if isinstance(addresses, str) else addresses)]
        if not self._addresses:
            raise InputError("give at least one server address")
        self.timeout, self._dial = timeout, dial
        self._turn = 0
        self._channels: dict[Address, tuple[Channel, InferenceServiceStub]] = {}
        self._reached = self._closed = False

    def stub(self, address: Address) -> Any:
        if self._closed:
            raise InputError("the client is closed")
        if address not in self._channels:
            proxy = ("grpc.enable_http_proxy", int(not address.is_loopback))
            channel = self._dial(str(address), [*transport.CLIENT_OPTIONS, proxy])
            self._channels[address] = channel, InferenceServiceStub(channel)
        return self._channels[address][1]

    def close(self) -> list[Channel]:
        """Returns the channels, for the driver to close."""
        self._closed = True
        return [channel for channel, _ in self._channels.values()]

    def persist(self, attempt: Callable[[Address], Operation[Result]]) -> Operation[Result]:
        """Repeats an operation until a server answers it.

        It gives up `timeout` after the first failure, or sooner if none has ever answered: then the
        address is more likely wrong than the server away.
        """
        deadline, pause = None, 0.05
        while True:
            first = self._turn
            for turn in range(first, first + len(self._addresses)):
                try:
                    result = yield from attempt(self._addresses[turn % len(self._addresses)])
                except UnavailableError as error:
                    failure = error
                else:
                    self._turn, self._reached = turn, True
                    return result
            patience = self.timeout if self._reached else min(self.timeout, _FIRST_CONTACT_SECONDS)
            deadline = deadline or time.monotonic() + patience
            if time.monotonic() >= deadline:
                raise failure
            # The jitter keeps the clients of a dead server from all returning at once.
            yield min(pause * random.uniform(0.5, 1), max(deadline - time.monotonic(), 0.0))
            pause = min(2 * pause, 1.0)

    def call(self, method: str, request: Any) -> Operation[Any]:
        def attempt(address: Address) -> Operation[Any]:
            return (yield Call(address, method, request))

        return self.persist(attempt)

    def models(self) -> Operation[list[ModelInfo]]:
        response = yield from self.call("ListModels", pb.ListModelsRequest())
        return [codec.unpack_info(each) for each in response.models]

    def model(self, name: str, version: int | None) -> Operation[ModelInfo]:
        query = make_query(name, version)
        response = yield from self.call("GetModel", pb.GetModelRequest(model=query.model, version=query.version))
        return codec.unpack_info(response.model)

    def classify(self, query: pb.Query, samples: ArrayLike | Recording) -> Operation[Verdicts]:
        """One unary call, or a stream where the recording is too long for one message."""
        model = yield from self.model(query.model, query.version)
        array = model.arrange(samples)
        query.version = model.version
        if array.nbytes > transport.MAX_MESSAGE_BYTES // 2:
            conversation = Conversation(self, query, None, None)
            yield from conversation.open()
            return (yield from conversation.push(array))
        request = pb.ClassifyRequest(query=query, channels=array.shape[1], samples=codec.pack_samples(array))
        response = yield from self.call("Classify", request)
        return codec.unpack_verdicts(response.verdicts, codec.unpack_info(response.model), query)


class Conversation:
    """One stream. It keeps the latest checkpoint and the requests since, to resume on any replica.

    An operation takes effect only when all of it has been answered. One that fails or is interrupted has
    not happened, and the next resumes from before it.
    """

    model: ModelInfo
    offset: int

    def __init__(self, servers: Servers[Any], query: pb.Query, checkpoint: bytes | None, interval: int | None) -> None:
        if checkpoint is not None and not (isinstance(checkpoint, bytes | bytearray) and checkpoint):
            raise CheckpointError("a checkpoint is the bytes that a stream's checkpoint() returned")
        self._servers, self._query = servers, query
        self._interval = _count(interval, "the checkpoint interval")
        self._checkpoint = bytes(checkpoint or b"")
        self._backlog: list[pb.StreamRequest] = []
        self._in_step_with: Address | None = None

    def open(self) -> Operation[None]:
        response = yield from self._servers.persist(self._resume)
        self.model, self.offset = codec.unpack_info(response.opened.model), response.opened.offset
        # From here on the checkpoint's digest, not a version number, says which model this stream has.
        self._checkpoint, self._query.version = response.checkpoint.state, 0

    def push(self, samples: ArrayLike) -> Operation[Verdicts]:
        array = self.model.arrange(samples, f"the chunk at sample {self.offset}")
        rows = max(1, _CHUNK_BYTES // (4 * array.shape[1]))
        requests = [self._chunk(array[at : at + rows], self.offset + at) for at in range(0, len(array) or 1, rows)]
        responses = yield from self._exchange(requests, len(array))
        return Verdicts.concatenate(
            [codec.unpack_verdicts(each.verdicts, self.model, self._query) for each in responses]
        )

    def skip(self, count: int) -> Operation[Verdicts]:
        offset, count = self.offset, as_gap(count)
        yield from self._exchange([pb.StreamRequest(gap=pb.Gap(offset=offset, count=count))], count)
        details = self.model.details if self._query.details else None
        return Verdicts.lost(self.model.classes, offset, count, self._query.posteriors, details)

    def checkpoint(self) -> Operation[bytes]:
        yield from self._exchange([pb.StreamRequest(take_checkpoint=pb.TakeCheckpoint())], 0)
        return self._checkpoint

    def _chunk(self, samples: Array, offset: int) -> pb.StreamRequest:
        chunk = pb.Chunk(offset=offset, channels=samples.shape[1], samples=codec.pack_samples(samples))
        return pb.StreamRequest(chunk=chunk)

    def _exchange(self, requests: list[pb.StreamRequest], count: int) -> Operation[list[pb.StreamResponse]]:
        def attempt(address: Address) -> Operation[list[pb.StreamResponse]]:
            if self._in_step_with is None:
                yield from self._resume(address)
            address, self._in_step_with = self._in_step_with or address, None
            responses = []
            for request in requests:
                responses.append((yield request))
            self._in_step_with = address
            return responses

        responses = yield from self._servers.persist(attempt)
        for request, response in zip(requests, responses, strict=True):
            if response.HasField("checkpoint"):
                self._checkpoint, self._backlog = response.checkpoint.state, []
            elif response.verdicts.count:
                self._backlog.append(request)
        self.offset += count
        return responses

    def _resume(self, address: Address) -> Operation[pb.StreamResponse]:
        yield Dial(address)
        opening = pb.Open(query=self._query, checkpoint=self._checkpoint, checkpoint_interval=self._interval)
        response = yield pb.StreamRequest(open=opening)
        # The caller has had the verdicts of these already.
        for request in self._backlog:  # noqa: UP028, as `yield from` cannot send a response into a list
            yield request
        self._in_step_with = address
        return response


def make_query(
    model: str,
    version: int | None = None,
    rate: float | None = None,
    false_alarm_rate: float | None = None,
    posteriors: bool = False,
    details: bool = False,
) -> pb.Query:
    return pb.Query(
        model=model,
        version=_count(version, "the version"),
        rate=rate,
        false_alarm_rate=None if false_alarm_rate is None else as_false_alarm_rate(false_alarm_rate),
        posteriors=posteriors,
        details=details,
    )


def _count(value: int | None, what: str) -> int:
    if value is not None and not (isinstance(value, int) and 0 <= value < 2**32):
        raise InputError(f"{what} must be a whole number that is not negative, not {value!r}")
    return value or 0
