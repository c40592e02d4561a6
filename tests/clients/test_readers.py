import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from offbeat_client.errors import InputError, OffbeatWarning
from offbeat_client.readers import ReadOptions, find_files, read_recordings, read_samples

pytestmark = pytest.mark.filterwarnings("ignore::offbeat_proto.errors.OffbeatWarning")

CLEAN = "x,y,label\n1.5,-2.25,hoch\n1234.5,0.125,müde\n3.0,4.0,müde\n"
SAMPLES = [[1.5, -2.25], [1234.5, 0.125], [3, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        recordings = read_recordings(tmp_path / name, ReadOptions(**{"rate": 10, **options}))
        return recordings[0] if len(recordings) == 1 else recordings

    return run


def with_first_column(name, cells):
    return "".join(f"{cell},{line}\n" for cell, line in zip([name, *cells], CLEAN.splitlines(), strict=True))


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", " , "),
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "all quoted": "".join(",".join(f'"{cell}"' for cell in line.split(";")) + "\n" for line in GERMAN.splitlines()),
    "stated separator": "sep=;\n" + GERMAN,
    "title and settings": "Session 3\nrate,200\n\n" + CLEAN,
    "padded title": "Session 3,,\n,,\n" + CLEAN + ",,\n",
    "comments": '# a 5" probe, left, 2\n' + CLEAN.replace("3.0,", "% paused\n3.0,") + "# end\n",
    "header as a comment": "# " + CLEAN,
    "units row": CLEAN.replace("label\n", "label\n(mV),(mV),\n"),
    "dashes for units": CLEAN.replace("label\n", "label\n-,-,-\n"),
    "total row": with_first_column("", "012") + "Total,1239,1.875,\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("label,", "label"),
    "repeated header": CLEAN.replace("3.0,", "x,y,label\n3.0,"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "pandas index": with_first_column("", "012"),
    "r row names": with_first_column("", ['"1"', '"2"', '"3"'])[1:],
    "seconds": with_first_column("Time (s)", ["0", "0.1", "0.2"]),
    "clock": with_first_column("Zeit", ["10:00:00.1", "10:00:00.2", "10:00:00.3"]),
    "subject": with_first_column("subject_id", "777"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_reads_as_a_clean_one(read, content):
    recording = read(content)
    assert recording.samples.tolist() == SAMPLES
    assert recording.channels == ("x", "y")
    assert recording.labels.tolist() == ["hoch", "müde", "müde"]


@given(
    arrays(np.float32, st.tuples(st.integers(2, 7), st.integers(1, 4)), elements=st.floats(-1e6, 1e6, width=32)),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
)
def test_what_numpy_writes_comes_back_exactly(tmp_path_factory, samples, delimiter, header):
    path = tmp_path_factory.getbasetemp() / "saved.txt"
    np.savetxt(path, samples, delimiter=delimiter, header=delimiter.join("abcd"[: samples.shape[1]]) * header)
    np.testing.assert_array_equal(read_recordings(path, ReadOptions(rate=1))[0].samples, samples)


def test_missing_cells_keep_their_row(read):
    recording = read("x,y,label\n,,a\n#N/A,2,\n3,inf,none\n")
    np.testing.assert_array_equal(recording.samples, [[np.nan, np.nan], [np.nan, 2], [3, np.inf]])
    assert recording.labels.tolist() == ["a", "", "none"]


@pytest.mark.parametrize("header", ["", "x,y\n"])
@pytest.mark.parametrize("count", [1, 500])
def test_a_file_can_begin_with_bad_samples(read, header, count):
    assert read(header + "nan,nan\n" * count + "1,2\n").samples.shape == (count + 1, 2)


def test_without_a_header_columns_go_by_number(read):
    for column in ("3", "-1"):
        recording = read("1,2,0\n3,4,1.0\n", label_column=column)
        assert (recording.samples.tolist(), recording.labels.tolist()) == ([[1, 2], [3, 4]], ["0", "1"])


def test_the_numbers_that_pandas_writes_as_a_header_are_no_sample(read):
    assert read(",0,1\n0,5,6\n1,7,8\n").samples.tolist() == [[5, 6], [7, 8]]
    assert read("0,1\n5.5,6\n").samples.tolist() == [[5.5, 6]]


def test_columns_that_only_look_like_channels_are_mentioned(read):
    rows = np.column_stack([np.arange(200) * 5, np.random.default_rng(0).normal(size=200), np.arange(200) // 100])
    with pytest.warns(OffbeatWarning) as caught:
        recording = read("\n".join(",".join(map(str, row)) for row in rows.tolist()))
    assert recording.samples.shape == (200, 2)
    messages = " ".join(str(each.message) for each in caught)
    assert "not read as channels: 1" in messages
    assert "add --label-column 3" in messages


def test_a_header_of_numbers_and_a_label_over_two_lines(read):
    recording = read('label,50,100\n"one\ntwo",1,2\nb,3,4\n')
    assert (recording.channels, recording.labels.tolist()) == (("50", "100"), ["one\ntwo", "b"])


def test_a_temperature_named_t_is_a_channel(read):
    assert read("p,T\n1,20.5\n2,20.1\n1,20.3\n").channels == ("p", "T")


def test_a_group_column_splits_the_file(read):
    parts = read("x,who\n1,ann\n2,ann\n3,bo\n", group_column="WHO", label_from="file")
    assert [(each.group, len(each), each.labels) for each in parts] == [("ann", 2, "data"), ("bo", 1, "data")]


@pytest.mark.parametrize(
    ("name", "cells", "rate"),
    [
        ("time", ["0.000", "0.005", "0.010"], 200),
        ("time_ms", ["100", "120", "140"], 50),
        ("datetime", ["2020-03-09 10:14:59", "2020-03-09 10:15:00", "2020-03-09 10:15:01"], 1),
    ],
)
def test_the_rate_comes_from_a_time_column_with_a_plain_unit(read, name, cells, rate):
    assert read(with_first_column(name, cells), rate=None).rate == rate


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "it is empty"),
        ("x,y\n", {}, "no samples"),
        (bytes(range(256)), {}, "not a text file"),
        (CLEAN + "5,6\n", {}, "line 5: it has 2 cells, and the other rows have 3"),
        (CLEAN.replace("0.125", "O.125"), {}, "line 3, column 'y': 'O.125' is not a number"),
        ("x,y,z\n1.2.3,4,5\n1,2,3\n4,5,6\n", {}, "line 2, column 'x'"),
        ("t,x,y,c\n10:00,about 1,2,a\n10:01,1,2,a\n10:02,1,2,a\n", {"label_column": "c"}, "line 2, column 'x'"),
        ("x,label\n1,покой\n".encode("cp1251"), {}, "line 2: .* --encoding"),
        (CLEAN.encode() + b"5,6,\xff\n", {}, "line 5: this is not utf-8"),
        ("1,2\n1,2,3\n4,5,6\n", {}, "line 1: it has 2 cells"),
        ("x\ty\n1,234\t5\n2,345\t6\n", {}, "line 2: the comma in '1,234' may mark decimals or thousands"),
        ("emg\n1,5\n2,25\n", {}, "one with decimal commas"),
        ("x,X\n1,2\n", {}, "2 channels are named 'x'"),
        ("x,anomaly\n1,0\n", {}, "column 'anomaly' looks like labels"),
        (CLEAN, {"label_column": "lable"}, "no column 'lable'; did you mean 'label'"),
        (with_first_column("time", "123"), {"rate": None}, "add --rate HZ"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 3: this is not utf-8"),
    ],
)
def test_a_faulty_or_ambiguous_file_says_where_and_what_to_do(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_options_settle_what_is_ambiguous(read):
    assert read("x\ty\n1,234\t5\n", decimal=".").samples.tolist() == [[1234, 5]]
    assert read("emg\n1,5\n2,25\n", delimiter=";").samples.tolist() == [[1.5], [2.25]]
    assert read("x,label\n1,покой\n".encode("cp1251"), encoding="cp1251").labels.tolist() == ["покой"]
    assert read("time,x,y\n1,2,3\n", channels=("y", "time")).samples.tolist() == [[3, 1]]


def test_a_models_channels_are_found_by_name(tmp_path, model):
    info, path = dataclasses.replace(model.info, channels=("x", "y")), tmp_path / "data.csv"
    path.write_text("note,Y,extra,X\nfine,2,9,1\n")
    assert read_samples(path, info).tolist() == [[1, 2]]
    path.write_text("x,z\n1,2\n")
    with pytest.raises(InputError, match=r"they are x, y, and .* has x, z; pick the columns with --channels"):
        read_samples(path, info)
    assert read_samples(path, info, ReadOptions(channels=("x", "z"))).tolist() == [[1, 2]]


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "all", samples=SAMPLES, labels=["a", "b", "b"], rate=50, channels=["x", "y"], group="day 1")
    np.save(tmp_path / "fields", np.array([(1.5, b"a")], [("x", ">f8"), ("label", "S1")]))
    np.save(tmp_path / "flat", np.array([1, 2], np.int16))
    (full,) = read_recordings(tmp_path / "all.npz")
    assert (full.samples.tolist(), full.labels.tolist()) == (SAMPLES, ["a", "b", "b"])
    assert (full.rate, full.channels, full.group) == (50, ("x", "y"), "day 1")
    (fields,), (flat,) = (read_recordings(tmp_path / name, ReadOptions(rate=1)) for name in ("fields.npy", "flat.npy"))
    assert (fields.samples.tolist(), fields.labels.tolist(), flat.samples.tolist()) == ([[1.5]], ["a"], [[1], [2]])


@pytest.mark.parametrize(
    ("array", "keep", "message"),
    [
        (np.array([{}]), None, "pickled objects"),
        (np.zeros((9, 2)), -8, "truncated"),
        (np.zeros((9, 2)), 0, "not a NumPy file"),
        (np.zeros((2, 2, 2)), None, "shape"),
        (np.zeros((8, 1000)), None, "transpose"),
        (np.zeros((0, 2)), None, "no samples"),
    ],
)
def test_faulty_numpy_files(tmp_path, array, keep, message):
    np.save(path := tmp_path / "data.npy", array)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=message):
        read_recordings(path, ReadOptions(rate=1))


def test_folders_yield_each_data_file_once(tmp_path):
    for name in ("a.CSV", "._a.csv", "notes.md", "b.npy"):
        (tmp_path / name).touch()
    assert [path.name for path in find_files([tmp_path, tmp_path / "b.npy"])] == ["a.CSV", "b.npy"]


def test_real_plant_telemetry(data):
    path = data("skab") / "valve1" / "0.csv"
    (recording,) = read_recordings(path, ReadOptions(label_column="anomaly"))
    expected = np.loadtxt(path, delimiter=";", skiprows=1, usecols=range(1, 10))
    np.testing.assert_array_equal(recording.samples, expected[:, :8].astype(np.float32))
    np.testing.assert_array_equal(recording.labels.astype(int), expected[:, 8])
    assert (recording.rate, recording.channels[-1]) == (1, "Volume Flow RateRMS")


def test_real_emg_without_a_header(data):
    path = next(data("emg-myo-readings").glob("*/12345-1/1.txt"))
    (recording,) = read_recordings(path, ReadOptions(rate=200, label_column="9"))
    np.testing.assert_array_equal(
        np.column_stack([recording.samples, recording.labels.astype(int)]), np.loadtxt(path, delimiter=",")
    )
