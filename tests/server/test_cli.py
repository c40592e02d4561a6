import csv
import io
import json
import os
import re

import numpy as np
import onnx
import pytest

import offbeat
from offbeat.cli.demo import data
from offbeat.errors import InputError

CHANNELS = list("abcdefgh")


@pytest.fixture(scope="module")
def files(tmp_path_factory, recordings):
    """A file for each group, with labels that a spreadsheet or the terminal might act on."""
    folder = tmp_path_factory.mktemp("csv")
    names = {"fist": "=1+1", "open": "[red]öffnen, ganz", "rest": "-1"}
    for group in range(3):
        with (folder / f"day{group}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*CHANNELS, "gesture"])
            for each in recordings[3 * group : 3 * group + 3]:
                writer.writerows([*row, names[each.labels]] for row in each.samples.tolist())
    return folder


@pytest.fixture(scope="module")
def bundle(cli, files):
    path = files / "out" / "hand.offbeat"
    arguments = ["--rate", 200, "--label-column", "gesture", "--false-alarm-rate", 0.1, "--model", "mixture"]
    assert "[red]öffnen, ganz" in cli("train", "emg", files, "--out", path, *arguments).stdout
    return path


def test_predict_writes_a_row_for_each_sample_with_labels_as_text(cli, files, bundle, recordings):
    rows = list(csv.DictReader(io.StringIO(cli("predict", bundle, files / "day0.csv", "--posteriors").stdout)))
    expected = offbeat.load(bundle).predict(np.concatenate([each.samples for each in recordings[:3]]))
    assert [int(row["sample"]) for row in rows] == list(range(4800))
    assert [rows[at]["label"] for at in (0, 1000, 2600, 4200)] == ["", "'=1+1", "[red]öffnen, ganz", "-1"]
    assert [row["status"] for row in rows] == [offbeat.Status(each).name for each in expected.status]
    assert [row["anomaly"] == "1" for row in rows] == expected.anomaly.tolist()
    np.testing.assert_allclose([float(row["p_value"] or "nan") for row in rows], expected.p_value, rtol=1e-6)
    assert float(rows[1000]["posterior:=1+1"]) > 0.99


def test_inspect(cli, bundle):
    assert "10% asked" in cli("inspect", bundle).stdout
    described = json.loads(cli("inspect", bundle, "--parameters").stdout)
    assert (described["channels"], described["calibration"]["folds"]) == (CHANNELS, 3)
    assert len(described["parameters"]["classifier"]["components"]) == 6


def test_export_says_what_it_left_out(cli, bundle):
    assert "the stage bandpass" in cli("export", bundle).stdout
    assert [each.name for each in onnx.load(bundle.with_suffix(".onnx")).graph.output] == ["posteriors", "score"]


def test_predict_adds_details_and_labels_in_hindsight(cli, recordings, tmp_path):
    samples = np.concatenate([each.samples[:300] for each in recordings[:3]])
    np.save(tmp_path / "new.npy", samples)
    for name, flag, column, expected in [
        (
            "hsmm",
            "--details",
            "state",
            lambda model: [f"{each:g}" for each in model.predict(samples, details=True).details["state"]],
        ),
        ("phase-hmm", "--decode", "decoded", lambda model: [model.classes[each] for each in model.decode(samples)]),
    ]:
        model = offbeat.train(offbeat.Recipe(models={name: {"states": 2, "iterations": 2}}), recordings[:3])
        model.save(tmp_path / "model.offbeat")
        output = cli("predict", tmp_path / "model.offbeat", tmp_path / "new.npy", flag).stdout
        assert [row[column] for row in csv.DictReader(io.StringIO(output))] == expected(model)


def test_numpy_files_labelled_and_grouped_by_their_paths(cli, recordings, model, tmp_path):
    for each in recordings:
        (tmp_path / each.group).mkdir(exist_ok=True)
        np.save(tmp_path / each.group / each.labels, each.samples)
    arguments = ["--rate", 200, "--label-from", "file", "--group-from", "folder"]
    cli("train", "emg", tmp_path, "--out", tmp_path / "hand.offbeat", *arguments)
    assert offbeat.load(tmp_path / "hand.offbeat").digest == model.digest


def test_errors_are_one_line_and_leave_no_bundle(cli, files, bundle, tmp_path):
    np.save(tmp_path / "six.npy", np.zeros((50, 6)))
    (tmp_path / "cut.offbeat").write_bytes(bundle.read_bytes()[:500])
    day, train = files / "day0.csv", ["train", "--out", tmp_path / "new.offbeat"]
    for arguments, message in [
        ([*train, "emg", day, "--label-column", "gesture"], "add --rate HZ"),
        ([*train, "emg", day, "--rate", 200], "column 'gesture' looks like labels"),
        ([*train, "emg", day, "--model", "mixtur"], "did you mean 'mixture'"),
        ([*train, "emg", day, tmp_path / "six.npy", "--rate", 200, "--label-column", "-1"], "six.npy has 5 channels"),
        (["train", "emg", day, "--out", day], "would overwrite the input"),
        (["predict", bundle, tmp_path / "six.npy"], "hand expects 8 channels at 200 Hz; .*six.npy has 6"),
        (["predict", bundle, day, "--rate", 50], "is at 50 Hz"),
        (["predict", bundle, tmp_path / "absent.csv"], "No such file"),
        (["inspect", tmp_path / "cut.offbeat"], "truncated"),
    ]:
        result = cli(*arguments, expect=1)
        assert re.fullmatch(f"error: .*{message}.*\n", result.stderr)
        assert not result.stdout
    assert not (tmp_path / "new.offbeat").exists()


def test_a_terminal_gets_a_progress_bar(cli, files, tmp_path):
    arguments = ["--out", tmp_path / "x.offbeat", "--rate", 200, "--label-column", "gesture"]
    terminal = {**os.environ, "TTY_COMPATIBLE": "1", "TERM": "xterm"}
    assert "4/4" in cli("train", "emg", files, *arguments, env=terminal).stderr


def test_the_demo_runs_on_real_recordings_and_ends(cli):
    output = cli("demo", env={**os.environ, "COLUMNS": "80"}).stdout
    assert "Real recordings" in output
    assert len(re.findall(r"^[A-E?] [a-z ]+ \.+[A-E█]+ +\d+%$", output, re.MULTILINE)) == 14
    learned, unlearned, false_alarms = map(float, re.search(r"all of them +(\S+)% +(\S+)% +(\S+)%", output).groups())
    assert learned > 60
    assert unlearned > 80
    assert false_alarms < 10


def test_the_demo_never_trains_on_what_it_tests():
    study = data.smartwatch()
    assert len(study.training) == 7 * 5 * 2
    assert not {each.group for each in study.training} & study.unseen.keys()
    assert not {each.labels for each in study.training} & set(study.unlearned)


def test_the_demo_unpickles_only_the_known_file(monkeypatch):
    monkeypatch.setattr(data, "_FILE", "seglearn/datasets.py")
    with pytest.raises(InputError, match="was not loaded"):
        data.smartwatch()
