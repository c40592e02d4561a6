import asyncio

import numpy as np
import pytest

import offbeat_client
from offbeat import Verdicts
from offbeat.serving.process import spawn
from offbeat_client import errors
from offbeat_proto.v1 import inference_pb2 as pb
from tests.server.test_protocol import channel, chunk, opening, stub  # noqa: F401
from tests.serving import eventually, scrape
from tests.toys import assert_identical


def test_many_streams_equal_local_ones_and_a_bad_one_fails_alone(server, model, signal):
    signals = {f"bed {number}": np.roll(signal, 7 * number, axis=0) for number in range(300)}
    with offbeat_client.connect(server.address) as client, client.gateway() as gateway:
        for key in signals:
            gateway.open(key, "gestures")
        with pytest.raises(errors.UnknownModelError):
            gateway.open("other", "nothing")
        with pytest.raises(errors.InputError, match="already"):
            gateway.open("bed 0", "plain")
        first = gateway.push(
            {**{key: each[:200] for key, each in signals.items()}, "bed 3": signal[:9, :2], "other": signal}
        )
        assert "expects 8 channels" in str(first["bed 3"])
        assert "no stream 'other'" in str(first["other"])
        first |= gateway.push({"bed 3": signals["bed 3"][:200]})
        second = gateway.push({key: each[200:] for key, each in signals.items()})
    for key, samples in signals.items():
        assert_identical(Verdicts.concatenate([first[key], second[key]]), model.predict(samples))


def test_an_error_on_the_server_closes_only_its_stream(stub):  # noqa: F811
    steps = [(1, opening()), (2, opening()), (1, chunk(5)), (2, chunk(0)), (1, chunk(0)), (2, None), (2, chunk(20))]
    request = pb.GatewayRequest(steps=[pb.GatewayStep(stream=number, request=each) for number, each in steps])
    (response,) = stub.Gateway(iter([request]))
    assert [each.stream for each in response.answers] == [number for number, _ in steps]
    assert [each.failure.reason for each in response.answers] == [
        "",
        "",
        "wrong-offset",
        "",
        "bad-input",
        "",
        "bad-input",
    ]
    assert response.answers[3].response.verdicts.count == 20


def test_the_asyncio_gateway_goes_on_after_a_farewell(models, model, signal):
    async def run(server):
        async with offbeat_client.aio.connect(server.address) as client, client.gateway() as gateway:
            for key in "ab":
                await gateway.open(key, "gestures")
            await gateway.push(dict.fromkeys("ab", signal[:300]))
            await asyncio.to_thread(eventually, lambda: not scrape(server)["offbeat_open_streams", "gestures"])
            lost = await gateway.skip("a", 5)
            return lost, await gateway.push({"b": signal[300:]}), await gateway.checkpoint("a")

    with spawn(models, idle_timeout=2) as server:
        lost, verdicts, saved = asyncio.run(run(server))
        assert scrape(server)["offbeat_resumes_total", "gestures", "resumed"] >= 2
    assert (lost.offset, model.stream(saved).offset) == (300, 305)
    assert_identical(verdicts["b"], model.predict(signal)[300:])
