"""The wire, as a programmer with only the .proto sees it."""

import json
import shutil
import subprocess
import sysconfig
import time
from collections import Counter

import grpc
import numpy as np
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from hypothesis import given
from hypothesis import strategies as st

import offbeat
import offbeat_client
from offbeat_proto.v1 import inference_pb2 as pb
from offbeat_proto.v1.inference_pb2_grpc import InferenceServiceStub
from tests.serving import entries, scrape
from tests.toys import assert_identical


def opening(model="gestures", checkpoint=b"", interval=0, **query):
    query = pb.Query(model=model, **query)
    return pb.StreamRequest(open=pb.Open(query=query, checkpoint=checkpoint, checkpoint_interval=interval))


def chunk(offset, payload=bytes(32 * 20), channels=8):
    return pb.StreamRequest(chunk=pb.Chunk(offset=offset, channels=channels, samples=payload))


@pytest.fixture(scope="module")
def channel(server):
    with grpc.insecure_channel(server.address) as opened:
        yield opened


@pytest.fixture(scope="module")
def stub(channel):
    return InferenceServiceStub(channel)


def test_a_stream_without_waiting_for_answers_and_a_resume(stub, model, signal):
    chunks = [chunk(at, signal[at : at + 100].tobytes()) for at in range(0, 1600, 100)]
    opened, *answers = stub.Stream(iter([opening(interval=450), *chunks]))
    assert list(opened.opened.model.classes) == ["fist", "open", "rest"]
    expected = model.predict(signal)
    for name, kind in {"status": "u1", "label": "<i4", "score": "<f4", "p_value": "<f4"}.items():
        found = np.frombuffer(b"".join(getattr(each.verdicts, name) for each in answers), kind)
        np.testing.assert_array_equal(found, getattr(expected, name))
    checkpoints = [each.checkpoint for each in answers if each.HasField("checkpoint")]
    assert [each.offset for each in checkpoints] == [500, 1000, 1500]

    opened, *again = stub.Stream(iter([opening(checkpoint=checkpoints[0].state), *chunks[5:]]))
    assert opened.opened.offset == 500
    assert [each.verdicts for each in again] == [each.verdicts for each in answers[5:]]


FAULTS = {
    "unknown model": ([opening("gesture")], StatusCode.NOT_FOUND, "no model named 'gesture'; did you mean 'gestures'"),
    "very long name": ([opening("é" * 100_000)], StatusCode.NOT_FOUND, "choose from gestures, plain"),
    "unknown version": ([opening("plain", version=3)], StatusCode.NOT_FOUND, "no version 3, only 1, 2"),
    "wrong rate": ([opening(rate=1000)], StatusCode.INVALID_ARGUMENT, "at 200 Hz; the signal is at 1000 Hz"),
    "nan rate": ([opening(rate=np.nan)], StatusCode.INVALID_ARGUMENT, "at nan Hz"),
    "false alarms": ([opening(false_alarm_rate=5)], StatusCode.INVALID_ARGUMENT, "above 0 and below 1"),
    "wrong channels": (
        [opening(), chunk(0), chunk(20, bytes(24 * 8), 6)],
        StatusCode.INVALID_ARGUMENT,
        "gestures expects 8 channels at 200 Hz; chunk 2 has 6",
    ),
    "no channels": ([opening(), chunk(0, channels=0)], StatusCode.INVALID_ARGUMENT, "chunk 1 has 0"),
    "ragged": ([opening(), chunk(0, bytes(33))], StatusCode.INVALID_ARGUMENT, "ragged payload: 33 bytes"),
    "skipped": (
        [opening(), chunk(0), chunk(25)],
        StatusCode.OUT_OF_RANGE,
        "offset 25, and the stream is at 20: 5 samples",
    ),
    "repeated": ([opening(), chunk(0), chunk(0)], StatusCode.OUT_OF_RANGE, "20 samples would be repeated"),
    "misplaced gap": ([opening(), pb.StreamRequest(gap=pb.Gap(offset=3))], StatusCode.OUT_OF_RANGE, "offset 3"),
    "corrupt": ([opening(checkpoint=b"OBCP" + bytes(99))], StatusCode.INVALID_ARGUMENT, "checkpoint is corrupt"),
    "no open": ([chunk(0)], StatusCode.INVALID_ARGUMENT, "must begin with an Open"),
    "two opens": ([opening(), opening()], StatusCode.INVALID_ARGUMENT, "open already"),
    "empty": ([opening(), pb.StreamRequest()], StatusCode.INVALID_ARGUMENT, "request is empty"),
}


@pytest.mark.parametrize(("requests", "code", "message"), FAULTS.values(), ids=FAULTS)
def test_a_fault_names_its_cause_and_disturbs_no_other_stream(server, stub, model, signal, requests, code, message):
    with offbeat_client.connect(server.address, timeout=0) as client, client.stream("gestures") as bystander:
        bystander.push(signal[:300])
        with pytest.raises(grpc.RpcError) as failure:
            list(stub.Stream(iter(requests)))
        assert_identical(bystander.push(signal[300:]), model.predict(signal)[300:])
    assert failure.value.code() == code
    assert message in failure.value.details()


def test_a_foreign_checkpoint(stub, model):
    with pytest.raises(grpc.RpcError) as failure:
        list(stub.Stream(iter([opening("plain", model.stream().checkpoint())])))
    assert failure.value.code() == StatusCode.FAILED_PRECONDITION
    assert ("offbeat-error", "foreign-checkpoint") in failure.value.trailing_metadata()


def test_the_highest_version_serves_unless_a_checkpoint_or_the_caller_says_otherwise(stub, models):
    older = offbeat.load(models / "plain.v1.offbeat").stream().checkpoint()
    requests = [opening("plain"), opening("plain", version=1), opening("plain", older)]
    assert [next(stub.Stream(iter([each]))).opened.model.version for each in requests] == [2, 1, 1]


@pytest.mark.parametrize(("channels", "size", "message"), [(6, 24, "the recording has 6"), (8, 31, "ragged")])
def test_the_unary_call_checks_its_samples(stub, channels, size, message):
    with pytest.raises(grpc.RpcError) as failure:
        stub.Classify(pb.ClassifyRequest(query=pb.Query(model="gestures"), channels=channels, samples=bytes(size)))
    assert failure.value.code() == StatusCode.INVALID_ARGUMENT
    assert message in failure.value.details()


@given(st.binary(max_size=40))
def test_bytes_that_are_no_request_are_the_callers_fault(channel, payload):
    with pytest.raises(grpc.RpcError) as failure:
        channel.unary_unary("/offbeat.v1.InferenceService/Classify")(payload)
    assert failure.value.code() in (StatusCode.INVALID_ARGUMENT, StatusCode.NOT_FOUND)
    with pytest.raises(grpc.RpcError) as failure:
        list(channel.stream_stream("/offbeat.v1.InferenceService/Stream")(iter([payload])))
    assert failure.value.code() in (StatusCode.INVALID_ARGUMENT, StatusCode.NOT_FOUND)


@pytest.mark.parametrize("service", ["", "offbeat.v1.InferenceService"])
def test_health(channel, service):
    answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
    assert answer.status == answer.SERVING


def test_buf_calls_it_by_reflection_alone(server):
    buf = shutil.which("buf", path=sysconfig.get_path("scripts"))
    url = f"http://{server.address}/offbeat.v1.InferenceService/GetModel"
    command = [buf, "curl", "--protocol", "grpc", "--http2-prior-knowledge", "--data", '{"model": "gestures"}', url]
    answer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["model"]
    assert (answer["classifier"], answer["rate"], answer["warmup"]) == ("mixture", 200, 98)


def of_gestures(server):
    return {name: value for (name, *labels), value in scrape(server).items() if labels == ["gestures"]}


def settled(server):
    for _ in range(200):
        if (figures := of_gestures(server))["offbeat_open_streams"] == 0:
            return figures
        time.sleep(0.05)
    pytest.fail("a stream was left open")


def test_metrics_count_what_was_served(server, signal):
    before, counts = settled(server), scrape(server)
    with offbeat_client.connect(server.address) as client, client.stream("gestures") as stream:
        parts = [*map(stream.push, np.split(signal, 4)), stream.skip(50), client.classify("gestures", signal)]
        assert of_gestures(server)["offbeat_open_streams"] == 1
    change = {name: value - before[name] for name, value in settled(server).items()}
    verdicts = offbeat.Verdicts.concatenate(parts)
    assert change.pop("offbeat_latency_seconds_sum") > 0
    assert change == {
        "offbeat_samples_total": 3250,
        "offbeat_anomalies_total": verdicts.anomaly.sum(),
        "offbeat_expected_anomalies_total": pytest.approx(0.05 * (verdicts.label >= 0).sum()),
        "offbeat_episodes_total": sum(each.end is None for each in verdicts.episodes),
        "offbeat_open_streams": 0,
        "offbeat_drifting_streams": 0,
        "offbeat_latency_seconds_count": 5,
    }
    kinds = zip((offbeat.Status(each).name.lower() for each in verdicts.status), verdicts.names, strict=True)
    for kind, count in Counter(kinds).items():
        series = "offbeat_verdicts_total", kind[1], "gestures", kind[0]
        assert scrape(server)[series] - counts[series] == count


def test_streams_cancelled_in_mid_flight_are_all_released(server, stub):
    for _ in range(100):
        call = stub.Stream(iter([opening(), *(chunk(20 * at) for at in range(30))]))
        next(call)
        call.cancel()
    assert settled(server)["offbeat_open_streams"] == 0
    assert not entries(server, level="error")
