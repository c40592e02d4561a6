"""offbeat.v1.InferenceService: turns messages into calls on the core, and errors into status codes."""

import asyncio
import logging
import traceback
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from offbeat.pipeline.stream import Stream
from offbeat.serving.folder import ModelFolder
from offbeat.serving.metrics import Metrics
from offbeat.serving.session import Session
from offbeat_proto import codec, transport
from offbeat_proto.errors import InputError
from offbeat_proto.v1 import inference_pb2 as pb

log = logging.getLogger(__name__)

Request = TypeVar("Request", bound=Message)

_INLINE_VALUES = 2**14
"""A hop to a thread costs more than a short chunk does, so only longer ones and slow models leave the event loop."""


class Servicer:
    """Its handlers take and give bytes, so that a message that does not parse gets a proper answer too."""

    def __init__(self, folder: ModelFolder, metrics: Metrics) -> None:
        self._folder, self._metrics = folder, metrics

    def handler(self) -> Any:
        return grpc.method_handlers_generic_handler(
            transport.SERVICE,
            {
                "Stream": grpc.stream_stream_rpc_method_handler(self._stream),
                "Classify": _unary(pb.ClassifyRequest, self._classify),
                "ListModels": _unary(pb.ListModelsRequest, self._list_models),
                "GetModel": _unary(pb.GetModelRequest, self._get_model),
            },
        )

    async def _stream(self, _: object, context: Any) -> None:
        """Reads a request only once the last answer is out.

        So a client that stops reading is slowed by flow control, and nothing queues here.
        """
        session = None
        try:
            while (payload := await context.read()) is not grpc.aio.EOF:
                started, response = perf_counter(), pb.StreamResponse()
                try:
                    request = pb.StreamRequest.FromString(payload)
                    if session is None:
                        session = self._start(request, response)
                    elif request.HasField("chunk"):
                        chunk, stream = request.chunk, session.stream
                        session.admit(chunk.offset, chunk.channels)
                        samples = codec.unpack_samples(chunk.samples, chunk.channels)
                        inline = samples.size <= _INLINE_VALUES and not stream.slow
                        verdicts = stream.push(samples) if inline else await asyncio.to_thread(stream.push, samples)
                        session.meter.record(verdicts, perf_counter() - started)
                        codec.pack_verdicts(verdicts, response.verdicts)
                    else:
                        _control(session, request, response)
                    if session.stream.offset >= session.checkpoint_due:
                        response.checkpoint.offset = session.stream.offset
                        response.checkpoint.state = session.checkpoint()
                except Exception as error:
                    return await _fail(context, error)
                # Under load this lets all waiting chunks be classified in a row, and then all be written,
                # which keeps each kind of work in the CPU's caches.
                await asyncio.sleep(0)
                await context.write(response.SerializeToString())
        except grpc.aio.InternalError:
            # The client went away in the middle of an answer.
            return None
        finally:
            if session is not None:
                session.close()

    def _start(self, request: pb.StreamRequest, response: pb.StreamResponse) -> Session:
        if not request.HasField("open"):
            raise InputError("a stream must begin with an Open")
        stream = self._open(request.open.query, request.open.checkpoint)
        response.opened.model.CopyFrom(codec.pack_info(stream.model))
        response.opened.offset = stream.offset
        return Session(stream, self._metrics.meters[stream.model.name], request.open.checkpoint_interval)

    async def _classify(self, request: pb.ClassifyRequest) -> Message:
        started = perf_counter()
        stream = self._open(request.query, b"")
        stream.model.check_channels(request.channels, "the recording")
        samples = codec.unpack_samples(request.samples, request.channels)
        inline = samples.size <= _INLINE_VALUES and not stream.slow
        verdicts = stream.push(samples) if inline else await asyncio.to_thread(stream.push, samples)
        self._metrics.meters[stream.model.name].record(verdicts, perf_counter() - started)
        response = pb.ClassifyResponse(model=codec.pack_info(stream.model))
        codec.pack_verdicts(verdicts, response.verdicts)
        return response

    async def _list_models(self, request: pb.ListModelsRequest) -> Message:
        return pb.ListModelsResponse(models=[codec.pack_info(model.info) for model in self._folder])

    async def _get_model(self, request: pb.GetModelRequest) -> Message:
        return pb.GetModelResponse(model=codec.pack_info(self._folder.find(request.model, request.version).info))

    def _open(self, query: pb.Query, checkpoint: bytes) -> Stream:
        model = self._folder.find(query.model, query.version, checkpoint)
        model.info.check_rate(query.rate if query.HasField("rate") else None, "the signal")
        return model.stream(
            checkpoint or None,
            false_alarm_rate=query.false_alarm_rate if query.HasField("false_alarm_rate") else None,
            posteriors=query.posteriors,
            details=query.details,
        )


def _control(session: Session, request: pb.StreamRequest, response: pb.StreamResponse) -> None:
    """Answers whatever is no chunk."""
    if request.HasField("gap"):
        gap = request.gap
        session.admit(gap.offset, None)
        session.stream.skip(gap.count)
        session.meter.samples += gap.count
        response.verdicts.offset, response.verdicts.count = gap.offset, gap.count
    elif request.HasField("take_checkpoint"):
        session.checkpoint_due = 0
    else:
        raise InputError("the stream is open already" if request.HasField("open") else "the request is empty")


def _unary(kind: type[Request], answer: Callable[[Request], Awaitable[Message]]) -> Any:
    async def handle(payload: bytes, context: Any) -> bytes | None:
        try:
            return (await answer(kind.FromString(payload))).SerializeToString()
        except Exception as error:
            await _fail(context, error)
            return None

    return grpc.unary_unary_rpc_method_handler(handle)


async def _fail(context: Any, error: Exception) -> None:
    if isinstance(error, DecodeError):
        error = InputError("the request is no valid offbeat.v1 message")
    code, message, reason = transport.to_status(error)
    if code is grpc.StatusCode.INTERNAL:
        # Without the exception's text, in which a library may have quoted the signal.
        frames = "".join(traceback.format_tb(error.__traceback__))
        log.error("a call failed with %s at\n%s", type(error).__name__, frames.rstrip())
    await context.abort(code, message, ((transport.REASON_KEY, reason),))
