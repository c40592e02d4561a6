import contextlib

import psutil
import pytest

import offbeat_client
from offbeat.errors import ServerError
from offbeat.serving.process import spawn
from tests.serving import entries, eventually, probe, scrape
from tests.toys import assert_identical


def workers(server):
    loaded = {each["pid"] for each in entries(server, message="model loaded")}
    return [each for each in psutil.Process(server.process.pid).children() if each.pid in loaded]


def test_workers_share_the_port_are_summed_and_are_replaced(cli, models, model, signal):
    expected = model.predict(signal)
    with spawn(models, workers=2) as server, contextlib.ExitStack() as stack:
        streams = [
            stack.enter_context(offbeat_client.connect(server.address, timeout=90)).stream("gestures")
            for _ in range(24)
        ]
        for stream in streams:
            stream.push(signal[:500])
        assert len({each["pid"] for each in entries(server, message="stream opened")}) == 2
        eventually(lambda: scrape(server)["offbeat_samples_total", "gestures"] == 24 * 500)
        assert (
            "Address already in use"
            in cli("serve", models, "--workers", 2, "--listen", server.address, expect=1).stderr
        )

        for worker in workers(server):
            worker.kill()
        eventually(lambda: probe(server, "/readyz") == 503)
        figures = scrape(server)
        assert (figures["offbeat_samples_total", "gestures"], figures["offbeat_workers", "serving"]) == (24 * 500, 0)
        for stream in streams:
            assert_identical(stream.push(signal[500:]), expected[500:])
        eventually(lambda: scrape(server)["offbeat_workers", "serving"] == 2)
        assert (scrape(server)["offbeat_worker_restarts_total",], probe(server, "/readyz")) == (2, 200)
        last = workers(server)
    assert server.process.returncode == 0
    assert not any(each.is_running() for each in last)


def test_a_worker_that_hangs_is_replaced_and_none_outlives_its_supervisor(models):
    with spawn(models, workers=2, stall_timeout=4) as server:
        stuck = workers(server)[0]
        stuck.suspend()
        eventually(lambda: entries(server, message="worker lost", worker=stuck.pid))
        eventually(lambda: scrape(server)["offbeat_workers", "serving"] == 2)
        orphans = workers(server)
        server.process.kill()

    def gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    eventually(lambda: all(map(gone, orphans)))


def test_workers_that_cannot_start_say_why(tmp_path):
    with pytest.raises(ServerError, match=r"holds no \*.offbeat file"), spawn(tmp_path, workers=2):
        pass
