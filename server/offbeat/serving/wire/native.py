"""offbeat.v1.InferenceService: turns messages into calls on the core."""

import asyncio
from collections.abc import Awaitable
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import Message

from offbeat.serving import logs
from offbeat.serving.access import Caller
from offbeat.serving.service import Call, Service
from offbeat.serving.session import Session
from offbeat.serving.wire.calls import INLINE_BYTES, refusal, streaming, unary
from offbeat_proto import codec, transport
from offbeat_proto.errors import CalibrationError, InputError, LimitError
from offbeat_proto.v1 import inference_pb2 as pb

_STEPS_IN_A_ROW = 256
"""A gateway's message lets other calls have a turn after so many steps."""


class Native:
    def __init__(self, service: Service) -> None:
        self._service = service

    def handler(self) -> Any:
        service = self._service
        methods = {
            "Stream": streaming(service, self._stream, _stream_farewell),
            "Gateway": streaming(service, self._gateway, _gateway_farewell),
            "Classify": unary(service, pb.ClassifyRequest, self._classify),
            "ListModels": unary(service, pb.ListModelsRequest, self._list_models),
            "GetModel": unary(service, pb.GetModelRequest, self._get_model),
        }
        return grpc.method_handlers_generic_handler(transport.SERVICE, methods)

    def _stream(self, call: Call, payload: bytes) -> bytes | Awaitable[bytes]:
        request, response, session = pb.StreamRequest.FromString(payload), pb.StreamResponse(), call.sessions.get(0)
        if session is None:
            call.sessions[0] = self._start(call.caller, request, response)
        elif not _answer_at_once(session, request, response, call.active):
            return asyncio.to_thread(lambda: _answer(session, request, response, call.active).SerializeToString())
        return response.SerializeToString()

    async def _gateway(self, call: Call, payload: bytes) -> bytes:
        steps, answers, sessions = pb.GatewayRequest.FromString(payload).steps, pb.GatewayResponse(), call.sessions
        # An answer with a checkpoint is far larger than its step, so their number has a limit of its own.
        if len(steps) > (most := 2 * self._service.settings.max_streams + _STEPS_IN_A_ROW):
            raise LimitError(f"the message has {len(steps)} steps, and this server takes {most} at once")
        for count, step in enumerate(steps, 1):
            number, request = step.stream, step.request
            answer, session = answers.answers.add(stream=number), sessions.get(number)
            try:
                if session is None or request.HasField("open") or not step.HasField("request"):
                    self._drop(call, number)
                    if step.HasField("request"):
                        sessions[number] = self._start(call.caller, request, answer.response)
                elif not _answer_at_once(session, request, answer.response, perf_counter()):
                    await asyncio.to_thread(_answer, session, request, answer.response, perf_counter())
            except Exception as error:
                self._drop(call, number)
                answer.ClearField("response")
                _, answer.failure.message, answer.failure.reason = refusal(self._service, error, call.caller)
            if not count % _STEPS_IN_A_ROW:
                await asyncio.sleep(0)
        return answers.SerializeToString()

    def _drop(self, call: Call, number: int) -> None:
        if number in call.sessions:
            self._service.close(call.sessions.pop(number))

    def _start(self, caller: Caller, request: pb.StreamRequest, response: pb.StreamResponse) -> Session:
        if not request.HasField("open"):
            raise InputError("a stream must begin with an Open")
        opening = request.open
        session = self._open(caller, opening)
        session.resumable = opening.resumable
        session.checkpoint_every(opening.checkpoint_interval)
        response.opened.model.CopyFrom(codec.pack_info(session.stream.model))
        response.opened.offset, response.opened.restarted = session.stream.offset, session.stream.restarted
        _add_checkpoint(session, response)
        return session

    def _open(self, caller: Caller, opening: pb.Open) -> Session:
        query = opening.query
        rate, asked, seconds = (
            getattr(query, name) if query.HasField(name) else None
            for name in ("rate", "false_alarm_rate", "min_episode")
        )
        return self._service.open(
            caller,
            query.model,
            query.version,
            rate,
            opening.checkpoint,
            false_alarm_rate=asked,
            posteriors=query.posteriors,
            details=query.details,
            min_episode=seconds,
            profile=opening.profile or None,
            restart=opening.restart,
        )

    async def _classify(self, caller: Caller, request: pb.ClassifyRequest) -> Message:
        started, session = perf_counter(), self._open(caller, pb.Open(query=request.query))
        try:
            stream = session.stream
            stream.model.check_channels(request.channels, "the recording")
            samples = codec.unpack_samples(request.samples, request.channels)
            session.check_answer(len(samples))
            inline = samples.nbytes <= INLINE_BYTES and not stream.slow
            verdicts = stream.push(samples) if inline else await asyncio.to_thread(stream.push, samples)
        finally:
            self._service.close(session)
        session.meter.record(perf_counter() - started)
        response = pb.ClassifyResponse(model=codec.pack_info(stream.model))
        codec.pack_verdicts(verdicts, response.verdicts)
        return response

    async def _list_models(self, caller: Caller, request: pb.ListModelsRequest) -> Message:
        return pb.ListModelsResponse(models=[codec.pack_info(model.info) for model in self._service.models(caller)])

    async def _get_model(self, caller: Caller, request: pb.GetModelRequest) -> Message:
        model = self._service.model(caller, request.model, request.version)
        return pb.GetModelResponse(model=codec.pack_info(model.info))


def _answer_at_once(session: Session, request: pb.StreamRequest, response: pb.StreamResponse, started: float) -> bool:
    """Answers what is too quick for a thread, and says whether it did."""
    chunk = request.chunk
    if (payload := chunk.samples) and len(payload) <= INLINE_BYTES and not session.stream.slow:
        _push(session, chunk, payload, response, started)
    elif payload or session.stream.slow or request.HasField("calibrate"):
        return False
    else:
        _answer(session, request, response, started)
    return True


def _answer(
    session: Session, request: pb.StreamRequest, response: pb.StreamResponse, started: float
) -> pb.StreamResponse:
    """Any request of an open stream, on any thread."""
    kind, stream = request.WhichOneof("request"), session.stream
    if kind == "chunk":
        payload = request.chunk.samples
        session.check_answer(len(payload) // (4 * len(stream.model.channels)))
        _push(session, request.chunk, payload, response, started)
    elif kind == "gap":
        session.admit(request.gap.offset, None)
        codec.pack_events(stream.skip(request.gap.count), response.verdicts)
        response.verdicts.offset, response.verdicts.count = request.gap.offset, request.gap.count
        if stream.offset >= session.checkpoint_due:
            _add_checkpoint(session, response)
    elif kind == "calibrate":
        _calibrate(session, request.calibrate, response.calibrated)
        _add_checkpoint(session, response)
    elif kind == "take_profile":
        response.profile = stream.profile()
    elif kind == "take_checkpoint":
        _add_checkpoint(session, response)
    else:
        raise InputError("the stream is open already" if kind else "the request is empty")
    return response


def _push(session: Session, chunk: pb.Chunk, payload: bytes, response: pb.StreamResponse, started: float) -> None:
    stream, channels = session.stream, chunk.channels
    session.admit(chunk.offset, channels)
    verdicts = stream.push(codec.unpack_samples(payload, channels))
    session.meter.record(perf_counter() - started)
    codec.pack_verdicts(verdicts, response.verdicts)
    if stream.offset >= session.checkpoint_due:
        _add_checkpoint(session, response)


def _calibrate(session: Session, request: pb.Calibrate, answer: pb.Calibrated) -> None:
    info = session.stream.model
    info.check_channels(request.channels, "the calibration")
    try:
        adaptation = session.stream.calibrate(codec.unpack_samples(request.samples, request.channels), request.label)
        answer.summary, answer.seconds = adaptation.summary, adaptation.seconds
    except CalibrationError as error:
        answer.refusal = str(error)
    outcome = "refused" if answer.refusal else "accepted"
    session.meter.events["calibrations_total", outcome] += 1
    logs.info(f"calibration {outcome}", caller=session.caller.name, model=info.name, digest=info.digest)


def _add_checkpoint(session: Session, response: pb.StreamResponse) -> None:
    response.checkpoint.offset, response.checkpoint.state = session.stream.offset, session.checkpoint()


def _stream_farewell(call: Call) -> Message | None:
    if not call.sessions:
        return None
    response = pb.StreamResponse(farewell=True)
    _add_checkpoint(call.sessions[0], response)
    return response


def _gateway_farewell(call: Call) -> Message:
    answers = pb.GatewayResponse(farewell=True)
    for number, session in call.sessions.items():
        _add_checkpoint(session, answers.answers.add(stream=number).response)
    return answers
