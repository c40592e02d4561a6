import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import offbeat
import offbeat_client
from offbeat.errors import ServerError
from offbeat.serving.process import spawn
from tests import toys
from tests.serving import entries


def test_bad_bundles_are_reported_and_the_rest_are_served(models, tmp_path):
    good = (models / "gestures.offbeat").read_bytes()
    files = {'odd "name".offbeat': good, "twin.offbeat": good, "twin.v1.offbeat": good, "cut.offbeat": good[:999]}
    for name, content in {**files, ".draft.offbeat": b"", "notes.txt": b""}.items():
        (tmp_path / name).write_bytes(content)
    with spawn(tmp_path) as server, offbeat_client.connect(server.address) as client:
        assert [each.name for each in client.models()] == ['odd "name"', "twin"]
        errors = [each["message"] for each in entries(server, level="error")]
    assert len(errors) == 2
    assert "cut.offbeat: it is truncated" in errors[0]
    assert "already is version 1 of twin" in errors[1]
    assert server.process.returncode == 0


def test_it_does_not_start_with_nothing_to_serve(cli, tmp_path):
    assert "holds no *.offbeat file" in cli("serve", tmp_path, "--listen", "127.0.0.1:0", expect=1).stderr
    assert "No such file" in cli("serve", tmp_path / "absent", "--listen", "127.0.0.1:0", expect=1).stderr


@pytest.mark.parametrize("flag", ["--listen", "--metrics-listen"])
def test_it_does_not_share_a_busy_port(cli, server, models, flag):
    error = cli("serve", models, "--listen", "127.0.0.1:0", flag, server.address, expect=1).stderr
    assert f"cannot listen on {server.address}: Address already in use; choose another address with {flag}" in error


def test_it_stays_on_loopback_unless_told(cli, tmp_path):
    assert "add --insecure" in cli("serve", tmp_path, "--listen", "0.0.0.0:0", expect=1).stderr


def test_a_plugin_that_raises_fails_one_call_and_leaks_no_signal(install_plugin, models, recordings, signal, tmp_path):
    trap = "        if frames[0, 0] > 1000:\n            raise KeyError(frames[0, 0])\n        distances = np.linalg"
    install_plugin("touchy", Path(toys.__file__).read_text().replace("        distances = np.linalg", trap))
    offbeat.train(offbeat.Recipe(model="centroid"), recordings).save(tmp_path / "touchy.offbeat")
    shutil.copy(models / "gestures.offbeat", tmp_path)
    with spawn(tmp_path) as server, offbeat_client.connect(server.address) as client, client.stream("touchy") as stream:
        with pytest.raises(ServerError, match="INTERNAL: the model failed") as failure:
            stream.push(np.full((1, 8), 987654))
        assert stream.push(signal).offset == 0
        log = server.log()
    assert "KeyError" in log
    assert "987654" not in log + str(failure.value)


def test_a_slow_model_does_not_hold_up_another(install_plugin, models, recordings, signal, tmp_path):
    """The slow step waits for a file that is written only once the other stream has been answered."""
    entered, gate = tmp_path / "entered", tmp_path / "gate"
    wait = (
        "    slow = True\n\n    def step(self, frames, state):\n"
        "        import os, time\n"
        f"        while frames[0, 0] > 1000 and not os.path.exists({str(gate)!r}):\n"
        f"            open({str(entered)!r}, 'w').close(), time.sleep(0.01)\n"
    )
    install_plugin("sluggish", Path(toys.__file__).read_text().replace("    def step(self, frames, state):\n", wait, 1))
    offbeat.train(offbeat.Recipe(model="centroid"), recordings).save(tmp_path / "slow.offbeat")
    shutil.copy(models / "gestures.offbeat", tmp_path)
    with spawn(tmp_path) as server, offbeat_client.connect(server.address) as client, ThreadPoolExecutor(2) as pool:
        try:
            waiting = pool.submit(client.stream("slow").push, np.full((1, 8), 2000))
            while not (entered.exists() or waiting.done()):
                time.sleep(0.01)
            assert len(pool.submit(lambda: client.stream("gestures").push(signal[:20])).result(60)) == 20
            assert not waiting.done()
        finally:
            gate.touch()
        assert waiting.result().anomaly.all()


def test_serving_imports_no_training_library(models):
    script = (
        "import sys, offbeat.cli; offbeat.load(sys.argv[1]).warm_up();"
        "print([name for name in ('sklearn', 'scipy.signal', 'onnx') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, models / "gestures.offbeat"], text=True) == "[]\n"
