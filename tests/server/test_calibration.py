import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offbeat
from offbeat import Recording
from offbeat.calibration import Calibration, p_values
from offbeat.errors import InputError
from tests.toys import train

scores = st.lists(st.integers(-50, 50), min_size=2, max_size=200).map(lambda values: np.array(values) / 4)


def p_of(calibration, values):
    out = np.empty(len(values), np.float32)
    p_values(calibration.table, np.asarray(values, np.float32), out)
    return out


def ranks(held_out, values):
    return (1 + len(held_out) - np.searchsorted(np.sort(held_out), values)) / (1 + len(held_out))


@given(scores, scores)
def test_a_p_value_is_a_rank(held_out, values):
    values = np.minimum(values, held_out.max())
    expected = [(1 + (held_out >= value).sum()) / (1 + len(held_out)) for value in values]
    np.testing.assert_allclose(p_of(Calibration.from_scores(held_out), values), expected, rtol=1e-6)


@given(scores)
def test_p_values_fall_with_the_score_and_toward_zero(held_out):
    falling = p_of(Calibration.from_scores(held_out), [*np.linspace(-20, 50, 500), 1e30])
    assert falling[0] == 1
    assert (np.diff(falling) <= 0).all()
    assert falling[-1] < 1e-20


@given(scores, st.floats(1e-4, 0.99))
def test_the_threshold_is_where_flagging_begins(held_out, rate):
    calibration, values = Calibration.from_scores(held_out), np.arange(-20, 200, 0.125)
    clear = np.abs(values - calibration.threshold(rate)) > 1e-3
    flagged = p_of(calibration, values).astype(float) <= rate
    np.testing.assert_array_equal(flagged[clear], (values > calibration.threshold(rate))[clear])


def test_a_large_sample_is_thinned_without_harm():
    held_out = np.random.default_rng(0).standard_normal(500_000, np.float32)
    calibration, values = Calibration.from_scores(held_out), np.linspace(-3, 4.2, 1000, dtype=np.float32)
    assert calibration.table.shape[1] <= 1025
    np.testing.assert_allclose(p_of(calibration, values), ranks(held_out, values), rtol=0.02)


@pytest.mark.parametrize("groups", [1, 5])
def test_the_rate_asked_for_is_the_rate_obtained(groups):
    random = np.random.default_rng(0)
    model = train([Recording(random.normal(size=(20_000 // groups, 3)), 10, group=group) for group in range(groups)])
    fresh = random.normal(size=(100_000, 3))
    assert model.predict(fresh).anomaly.mean() == pytest.approx(0.05, rel=0.1)
    for rate in (0.01, 0.3):
        verdicts = model.predict(fresh, false_alarm_rate=rate)
        assert verdicts.anomaly.mean() == pytest.approx(rate, rel=0.2)
        np.testing.assert_array_equal(verdicts.anomaly, verdicts.p_value <= rate)


def test_held_out_groups_allow_for_what_differs_between_groups():
    random = np.random.default_rng(0)

    def person(group):
        return Recording(random.normal(0, 2, 12) + random.normal(size=(200, 12)), 10, group=group)

    people = [person(group) for group in range(8)]
    model = train(people, components=1)
    in_training = np.concatenate([model.predict(each).score for each in people])
    strangers = np.concatenate([person(None).samples for _ in range(200)])
    verdicts = model.predict(strangers)
    assert verdicts.anomaly.mean() < 0.15
    assert (verdicts.score > np.quantile(in_training, 0.95)).mean() > 0.7


def test_training_warns_only_when_there_is_too_little_data_for_the_rate(recordings):
    with pytest.warns(offbeat.OffbeatWarning, match="too little data for a false-alarm rate of 0.001"):
        offbeat.train("emg", recordings, false_alarm_rate=0.001)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        offbeat.train("emg", recordings, false_alarm_rate=0.05)


@pytest.mark.parametrize("rate", [0, 1, 5, -0.1, np.nan, "low"])
def test_a_rate_that_is_no_share_is_refused(model, recordings, rate):
    for attempt in (lambda: model.stream(false_alarm_rate=rate), lambda: train(recordings, rate=rate)):
        with pytest.raises(InputError, match="above 0 and below 1"):
            attempt()
