"""inference.GRPCInferenceService: the Open Inference Protocol, with Triton's sequences and its streaming call."""

import asyncio
import json
from importlib.metadata import version
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import Message

from offbeat.plugin import Array
from offbeat.serving.access import Caller
from offbeat.serving.sequences import Sequences
from offbeat.serving.service import Call, Service
from offbeat.serving.session import Session
from offbeat.serving.wire import tensors
from offbeat.serving.wire.calls import INLINE_BYTES, refusal, streaming, unary
from offbeat_proto.errors import InputError, UnknownModelError
from offbeat_proto.v1 import open_inference_pb2 as pb

SERVICE = "inference.GRPCInferenceService"
_LONGEST_ID = 128


class OpenInference:
    def __init__(self, service: Service, sequences: Sequences) -> None:
        self._service, self._sequences = service, sequences

    def handler(self) -> Any:
        service = self._service
        methods = {
            "ServerLive": unary(service, pb.ServerRequest, self._live),
            "ServerReady": unary(service, pb.ServerRequest, self._ready),
            "ServerMetadata": unary(service, pb.ServerRequest, self._metadata),
            "ModelReady": unary(service, pb.ModelRequest, self._model_ready),
            "ModelMetadata": unary(service, pb.ModelRequest, self._model_metadata),
            "ModelInfer": unary(service, pb.ModelInferRequest, self._infer),
            "ModelStreamInfer": streaming(service, self._stream_infer, lambda _: None),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _live(self, caller: Caller, request: Message) -> Message:
        return pb.YesOrNo(yes=True)

    async def _ready(self, caller: Caller, request: Message) -> Message:
        return pb.YesOrNo(yes=self._service.ready)

    async def _metadata(self, caller: Caller, request: Message) -> Message:
        return pb.ServerMetadataResponse(name="offbeat", version=version("offbeat"), extensions=["sequence"])

    async def _model_ready(self, caller: Caller, request: pb.ModelRequest) -> Message:
        try:
            self._service.model(caller, request.name, _version(request.version))
        except UnknownModelError:
            return pb.YesOrNo(yes=False)
        return pb.YesOrNo(yes=self._service.ready)

    async def _model_metadata(self, caller: Caller, request: pb.ModelRequest) -> Message:
        info = self._service.model(caller, request.name, _version(request.version)).info
        versions = [str(each.info.version) for each in self._service.models(caller) if each.info.name == info.name]
        properties = {name: json.dumps(value) for name, value in vars(info).items()}
        metadata = pb.ModelMetadataResponse(
            name=info.name, versions=versions, platform="offbeat", properties=properties
        )
        tensors.describe(info, metadata)
        return metadata

    async def _stream_infer(self, call: Call, payload: bytes) -> bytes:
        """An error goes in band, with its request's id, and the call goes on."""
        request, wrapper = pb.ModelInferRequest.FromString(payload), pb.ModelStreamInferResponse()
        try:
            wrapper.infer_response.CopyFrom(await self._infer(call.caller, request))
        except Exception as error:
            wrapper.error_message = refusal(self._service, error, call.caller)[1]
            wrapper.infer_response.id = request.id
        return wrapper.SerializeToString()

    async def _infer(self, caller: Caller, request: pb.ModelInferRequest) -> pb.ModelInferResponse:
        """Without a sequence id, the samples are a stream of their own."""
        caller.check(request.model_name)
        (samples, checkpoint), outputs = tensors.read_inputs(request), tensors.wanted_outputs(request)
        number = _parameter(request, "sequence_id", int, str)
        start, end = (_parameter(request, name, bool) for name in ("sequence_start", "sequence_end"))

        def begin() -> Session:
            options = {name: _parameter(request, name, float, int, str) for name in ("false_alarm_rate", "min_episode")}
            wanted = _version(request.model_version)
            return self._service.open(caller, request.model_name, wanted, None, checkpoint, **options)

        if not number:
            if start or end:
                raise InputError("sequence_start and sequence_end need a sequence_id that is not 0 or empty")
            session = begin()
            try:
                return await _answer(session, request, samples, outputs)
            finally:
                self._service.close(session)
        if len(str(number)) > _LONGEST_ID:
            raise InputError(f"a sequence_id may have {_LONGEST_ID} characters")
        key = caller.name, request.model_name, number
        if start:
            self._sequences.start(key, begin)
        elif checkpoint:
            raise InputError("a checkpoint can only come with sequence_start")
        async with self._sequences.turn(key) as session:
            response = await _answer(session, request, samples, outputs)
            if end:
                self._sequences.end(key)
        return response


async def _answer(
    session: Session, request: pb.ModelInferRequest, samples: Array, outputs: list[str]
) -> pb.ModelInferResponse:
    started, stream = perf_counter(), session.stream
    stream.with_posteriors, stream.with_details = "posteriors" in outputs, "details" in outputs
    session.check_answer(len(samples))
    response = pb.ModelInferResponse(
        model_name=stream.model.name, model_version=str(stream.model.version), id=request.id
    )

    def work() -> None:
        verdicts = stream.push(samples)
        session.meter.record(perf_counter() - started)
        tensors.write_outputs(outputs, verdicts, stream, response)

    if samples.nbytes <= INLINE_BYTES and not stream.slow:
        work()
    else:
        await asyncio.to_thread(work)
    return response


def _parameter(request: pb.ModelInferRequest, name: str, *kinds: type) -> Any:
    field = request.parameters[name].WhichOneof("parameter_choice") if name in request.parameters else None
    value = field and getattr(request.parameters[name], field)
    if field and type(value) not in kinds:
        raise InputError(f"the parameter {name} must be {' or '.join(kind.__name__ for kind in kinds)}")
    return value


def _version(text: str) -> int:
    if text and not (text.isascii() and text.isdigit() and len(text) < 10):
        raise UnknownModelError(f"there is no version {text[:20]!r}; a version is a whole number")
    return int(text or 0)
