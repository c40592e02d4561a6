import numpy as np
import pytest

import offbeat
from benchmarks import datasets
from offbeat import Recording, scoring
from offbeat.calibration import Calibration
from offbeat.errors import InputError, PluginError, TrainingError
from offbeat.simulation import simulate
from offbeat.testing import check_model
from offbeat_plugins.models.deep import elm
from tests.toys import train

TRAINING, LATER = simulate("abcd", seconds=8), simulate("abcd", seconds=8, seed=4)
OLD, NEW = [each for each in TRAINING if each.labels != "d"], [each for each in TRAINING if each.labels == "d"]
STAGES = [{"name": "window", "length": 0.2, "hop": 0.05, "statistics": ["mean", "std"]}]
MODELS = {
    "mixture": {},
    "hmm": {},
    "hsmm": {"states": 2, "iterations": 3, "memory": 0.2},
    "phase-hmm": {"states": 2, "components": 2},
    "environment-bayes": {"rotations": [0, 1]},
    "dtcn": {"head": "elm", "window": 0.1, "epochs": 4, "pretraining": 0, "activation": "relu", "time_steps": 2},
}


def rates(model, recordings):
    return scoring.measure((model.predict(each)[100:], each.sample_labels()[100:]) for each in recordings)


@pytest.mark.parametrize("name", MODELS)
def test_a_flagged_class_becomes_a_learned_one_and_the_others_stay(name, tmp_path):
    model = train(OLD, name, STAGES, **MODELS[name])
    taught = offbeat.teach(model, NEW, "d")
    taught.model.save(tmp_path / "new.offbeat")
    new = offbeat.load(tmp_path / "new.offbeat")
    assert (new.classes, new.bundle.manifest.taught_from) == (tuple("abcd"), model.digest)
    assert min(taught.flagged, taught.recognised) > 0.9
    retrained = train(TRAINING, name, STAGES, **MODELS[name])
    assert rates(new, LATER[3::4]).learned > max(0.6, rates(retrained, LATER[3::4]).learned - 0.15)
    others = [each for each in LATER if each.labels != "d"]
    assert rates(new, others).learned == pytest.approx(rates(model, others).learned, abs=0.06)
    assert all(abs(each.after - each.before) < 0.1 and each.taken < 0.05 for each in taught.changes.values())
    assert new.predict(simulate("abcde", 1, 3)[4]).anomaly[100:].mean() > 0.8
    check_model(new, np.concatenate([each.samples[:400] for each in LATER[:4]]), 1e-4)


def test_it_reports_an_old_class_that_the_new_one_takes_over():
    model, twin = train(OLD, "mixture", STAGES), [Recording(each.samples, 100) for each in LATER[1::4]]
    for check in ((), OLD):
        with pytest.warns(offbeat.OffbeatWarning, match="overlaps an old class"):
            changes = offbeat.teach(model, twin, "twin", check=check).changes
        assert changes["b"].taken > 0.1 > changes["a"].taken
        assert changes["b"].after < changes["b"].before - 0.1


def test_an_elm_that_learns_a_class_later_is_the_regression_on_all():
    from sklearn.linear_model import Ridge

    random = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [30, 50, 20])
    points = random.normal(labels[:, None], 1, (100, 4))
    arrays = elm.fit(points[:80], labels[:80], 12, random)
    shares = 1 / (3 * np.bincount(labels)[labels])
    expected = Ridge(1e-3, fit_intercept=False).fit(elm.hidden(arrays, points), np.eye(3)[labels], shares).coef_
    np.testing.assert_allclose(
        elm.add_class(arrays, points[80:])["output.weight"], arrays["elm.gain"] * expected, atol=1e-6
    )


def test_the_merged_calibration_is_that_of_all_the_scores():
    random = np.random.default_rng(0)
    old, new = random.normal(size=6000), random.normal(1.5, 1, 2000)
    merged = Calibration.from_scores(old, np.arange(6000) % 3, 3).with_class(new, 0.2, 6000)
    for rate in (0.3, 0.05, 0.01):
        assert (np.append(old + 0.2, new) > merged.threshold(rate)).mean() == pytest.approx(rate, rel=0.05)


def test_what_cannot_be_taught_says_why():
    model = train(OLD, "mixture", STAGES)
    for recordings, label, error, message in [
        (NEW, "a", InputError, "has a class 'a' already"),
        (NEW, " ", InputError, "needs a name"),
        (Recording(NEW[0].samples[:50], 100), "d", TrainingError, "too little of 'd'"),
        (Recording(NEW[0].samples[:9], 100), "d", TrainingError, "too short"),
        (Recording(NEW[0].samples, 50), "d", InputError, "is at 50 Hz"),
    ]:
        with pytest.raises(error, match=message):
            offbeat.teach(model, recordings, label)
    with pytest.raises(PluginError, match="this llgmn cannot learn a class by itself"):
        offbeat.teach(train(OLD, "llgmn", steps=5), NEW, "d")


def test_a_real_gesture_that_was_flagged_is_recognised_on_other_recordings(cli, data, tmp_path):
    data("emg-myo-armband")
    subject = datasets.armband_subjects()[0]
    model = offbeat.train("emg", [each for each in datasets.armband(subject, "training0") if each.labels < "5"])
    model.save(tmp_path / "arm.offbeat")
    (tmp_path / "episodes").mkdir()
    for number, recording in enumerate(datasets.armband(subject, "Test0")[5::7]):
        start = model.predict(recording).episodes[0].start
        np.savetxt(tmp_path / "episodes" / f"{number}.csv", recording.samples[start:], "%d", ",")
    report = cli("teach", tmp_path / "arm.offbeat", tmp_path / "episodes", "--label", "5").stdout
    assert "lost to the new class" in report
    taught, later = offbeat.load(tmp_path / "arm.v2.offbeat"), datasets.armband(subject, "Test1")
    assert rates(model, later[5::7]).unlearned > 0.9
    recognised = rates(taught, later[5::7])
    assert recognised.accuracy > 0.95 and recognised.learned > 0.7
    assert rates(taught, later[6::7]).unlearned > 0.8
