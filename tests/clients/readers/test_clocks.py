from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offbeat_client.errors import InputError, OffbeatWarning
from offbeat_client.readers.clock import LONGEST_FILL


def timed(times, name="time (s)"):
    return f"{name};x\n" + "".join(f"{time};{at % 7}.5\n" for at, time in enumerate(times))


def kept(recording):
    return np.flatnonzero(~np.isnan(recording.samples[:, 0])).tolist()


@given(st.sets(st.integers(1, 298), max_size=20), st.sampled_from([0.2, 64, 250]), st.sampled_from([0, 0.1]))
def test_dropped_rows_come_back_as_bad_samples(tmp_path_factory, load, dropped, rate, jitter):
    places = np.setdiff1d(np.arange(300), list(dropped))
    times = (places + np.random.default_rng(0).uniform(-jitter, jitter, len(places))) / rate
    (path := tmp_path_factory.getbasetemp() / "timed.csv").write_text(timed(times))
    recording = load(path)
    assert kept(recording) == places.tolist()
    assert recording.rate == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("when", datetime.isoformat),
        ("when", lambda time: f"{time:%Y-%m-%dT%H:%M:%S.%f}+05:30"),
        ("Datum", lambda time: f"{time:%d.%m.%Y %H:%M:%S,%f}"),
        ("Date/Time", lambda time: f"{time:%m/%d/%y %I:%M:%S.%f %p}"),
        ("stamp", lambda time: f"{time:%d-%b-%Y %H:%M:%S.%f}"),
        ("stamp", lambda time: f"{time:%b %d, %Y %H:%M:%S.%f}"),
        ("Uhrzeit", lambda time: f"{time:%H:%M:%S.%f}"),
        ("timestamp", datetime.timestamp),
        ("TimeStamp", lambda time: round(time.timestamp() * 1000)),
        ("TimeMs", lambda time: round(time.timestamp() * 1000) % 10**7),
        ("Zeit [s]", lambda time: time.timestamp() % 10**4),
    ],
)
def test_spellings_of_time_across_midnight(read, name, spell):
    places = [*range(20), *range(23, 40)]
    times = [spell(datetime(2024, 3, 4, 23, 59, 58) + timedelta(seconds=at / 4)) for at in places]
    with pytest.warns(OffbeatWarning, match="line 22: rows are missing"):
        recording = read(timed(times, name), rate=None)
    assert (recording.rate, recording.channels, kept(recording)) == (4, ("x",), places)


@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d.%m.%Y", "%Y-%m-%d 00:00:00"])
def test_a_date_and_a_time_of_day_in_columns_of_their_own(read, date):
    places = [*range(10), *range(14, 30)]
    times = [f"{datetime(2024, 3, 4) + timedelta(hours=6 * at):{date};%H:%M}" for at in places]
    assert kept(read(timed(times, "Date;Time"), rate=None)) == places


def test_a_late_stamp_or_an_empty_one_is_no_gap(read):
    times = [*range(50), 51.8, 51.9, 52, "", *range(54, 99)]
    assert len(read(timed(times))) == len(times)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("index", [*range(50), *range(60, 110)]),
        ("time (s)", [at // 5 / 2 for at in (*range(100), *range(150, 250))]),
        ("time (s)", [at for at in range(200) if at % 20 != 19]),
    ],
    ids=["an index", "bursts", "a coarse clock"],
)
def test_a_doubtful_gap_is_mentioned_and_filled_on_request(read, name, times):
    with pytest.warns(OffbeatWarning, match="--gaps fill"):
        assert len(read(timed(times, name))) == len(times)
    assert len(read(timed(times, name), gaps="fill")) > len(times)


def test_rows_dropped_too_often_to_tell_the_rate_are_mentioned(read):
    with pytest.warns(OffbeatWarning, match="may hide missing rows"):
        assert len(read(timed([at / 10 for at in range(300) if at % 3]))) == 200


def test_gaps_can_be_closed_and_a_vast_one_is_cut(read):
    content = timed([*range(20), 10**9])
    assert len(read(content, gaps="close")) == 21
    with pytest.warns(OffbeatWarning, match="a gap was cut"):
        assert len(read(content)) == 21 + LONGEST_FILL


def test_time_that_steps_back_is_mentioned(read):
    with pytest.warns(OffbeatWarning, match="line 22: time steps back"):
        assert len(read(timed([*range(20), *range(20)]))) == 40


@pytest.mark.parametrize("rate", [0.5, 1, 204.8, 44100])
@pytest.mark.filterwarnings("error")
def test_what_the_recorder_writes_needs_no_option(read, rate):
    rows = [
        f"{(datetime(2024, 3, 4, take) + timedelta(0, at / rate)).isoformat()}Z,{at % 3 or ''},'-ve,run {take}"
        for take in (1, 2)
        for at in range(400)
    ]
    parts = read("\n".join(["time,x 1,label,group", *rows]), rate=None)
    assert [(len(each), each.group, each.channels) for each in parts] == [(400, f"run {n}", ("x 1",)) for n in (1, 2)]
    assert parts[0].rate == pytest.approx(rate, rel=1e-3)
    assert set(parts[0].labels) == {"-ve"}


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds(read):
    content = timed([45_365.5 + at / 86_400 for at in range(20)], "time")
    with pytest.raises(InputError, match="--time-unit"):
        read(content, rate=None)
    assert read(content, rate=None, time_unit="days").rate == 1


def test_an_openbci_index_shows_lost_samples(read):
    places = [*range(250), *range(260, 400), *range(1000, 1100)]
    rows = [f"{at % 256}, {'1.5, ' * 11}12:00:00.000, {1557936053329 + 4 * at}" for at in places]
    top = ["%OpenBCI Raw EEG Data", "%Number of channels = 8", "%Sample Rate = 250.0 Hz"]
    recording = read("\n".join(top + rows), rate=None)
    assert (recording.rate, len(recording.channels), kept(recording)) == (250, 8, places)
