import dataclasses
import inspect
import tomllib

import pytest

from offbeat.cli.train import train
from offbeat_client.errors import InputError, OffbeatWarning
from offbeat_client.readers import ReadOptions, find_files

SIGNAL = "x\n" + "1.5\n0.5\n" * 5


def spelled(recording):
    return "".join(label or "." for label in recording.labels)


def test_names_and_patterns_in_the_path(read):
    options = {"label_pattern": r"_([a-z]+)\.", "group_pattern": r"p(\d)/(day\d)", "environment_from": "file"}
    recording = read(SIGNAL, "p3/day2/left_fist.csv.gz", **options)
    assert (recording.labels, recording.group, recording.environment) == ("fist", "3-day2", "left_fist")
    with pytest.raises(InputError, match="finds nothing in 'data'"):
        read(SIGNAL, label_from="file", label_pattern=r"\d")


def test_folders_yield_each_data_file_once(tmp_path):
    for name in ("a.CSV", "._a.csv", "notes.md", "b.npy"):
        (tmp_path / name).touch()
    assert [path.name for path in find_files([tmp_path, tmp_path / "b.npy"])] == ["a.CSV", "b.npy"]


def test_linked_folders_are_searched_and_no_file_counts_twice(tmp_path):
    for name in ("data/a.csv", "data/.cache/c.csv", "elsewhere/b.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "data/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data/loop").symlink_to(tmp_path / "data")
    assert find_files([tmp_path / "data"]) == [tmp_path / "data/a.csv", tmp_path / "data/linked/b.csv"]
    assert len(find_files([tmp_path / "data", tmp_path / "data/../elsewhere"])) == 2


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Walk", "walk"], "--relabel 'Walk=walk'"),
        (["walk", "walk."], "two classes"),
        (["", ""], "none of its samples has a label"),
    ],
)
def test_labels_that_look_like_a_slip_are_kept_and_mentioned(read, labels, message):
    with pytest.warns(OffbeatWarning, match=message):
        assert read("x,label\n" + "".join(f"1.5,{each}\n" for each in labels)).labels.tolist() == labels


def test_groups_and_environments_split_a_file_and_fill_downwards(read):
    parts = read("x,group,environment,label\n1,a,arm,0\n2,,,1\n3,,leg,2\n4,b,,2\n", relabel=["0=", "1=rest"])
    assert [(each.group, each.environment, each.labels.tolist()) for each in parts] == [
        ("a", "arm", ["", "rest"]),
        ("a", "leg", ["2"]),
        ("b", "leg", ["2"]),
    ]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("start,end,label\n0.1,0.4,a\n0.6,0.8,b\n", {}),
        ("Run 3\nLabel;Start (s);Stop (s)\nb;0,6;0,8\n\na;0,1;0,4\n", {}),
        ("onset\tduration\ttrial_type\n0.1\t0.3\ta\n0.6\t0.2\tb\n", {}),
        ("0.1\t0.4\ta\n0.6\t0.8\tb\n", {}),
        ("start_ms,end_ms,class\n100,400,a\n600,800,b\n", {}),
        ("start,end,label\n1,4,a\n6,8,b\n", {"interval_unit": "samples"}),
        ("file,first,last,label\ndata.csv,2,4,a\nother.csv,1,9,c\nDATA,7,8,b\n", {}),
        ("x a 2 4\nx b 7 8\n", {"interval_columns": ["skip", "label", "first", "last"]}),
        ("von,bis,was\n0.1,0.4,a\n0.6,0.8,b\n", {"interval_columns": "start=von,end=bis,label=was"}),
        ("start,end,label\n00:00.1,00:00.4,a\n00:00.6,00:00.8,b\n", {}),
        ("start (s),duration (ms),label\n0.1,300,a\n0.6,200,b\n", {}),
        ("start sample,duration (s),label\n1,0.3,a\n6,0.2,b\n", {}),
        ("start,duration_ms,label\n0:00:00.1,300,a\n0:00:00.6,200,b\n", {}),
        ("file,first,last,label\nother,1,9,c\n,1,9,c\ndata,2,4,a\n,7,8,b\n", {}),
        ("start,label\n0.1,a\n0.4,\n0.6,b\n0.8,\n", {}),
    ],
)
def test_tables_of_intervals(read, tmp_path, table, options):
    (tmp_path / "data.labels.txt").write_text(table, encoding="utf-16")
    assert spelled(read(SIGNAL, intervals="{stem}.labels.txt", **options)) == ".aaa..bb.."


@pytest.mark.parametrize(
    ("clock", "given"), [("{}", "{}"), ("2024-03-04 10:00:{}",) * 2, ("4.3.2024 10:00:{}", "10:00:{}")]
)
def test_intervals_keep_to_the_files_clock_across_a_gap(read, tmp_path, clock, given):
    (tmp_path / "spans.csv").write_text(f"start (s),end (s),label\n{given.format(26)},{given.format(28)},a\n")
    content = "time (s),x\n" + "".join(f"{clock.format(at)},1.5\n" for at in (20, 21, 22, 25, 26, 27, 28))
    assert spelled(read(content, rate=None, intervals=tmp_path / "spans.csv")) == "......aa."
    assert spelled(read(content, rate=None, intervals=tmp_path / "spans.csv", gaps="close")) == "....aa."


def test_times_of_day_in_a_recording_that_runs_past_midnight(read, tmp_path):
    (tmp_path / "spans.csv").write_text("start,end,label\n02:00,09:00,b\n21:00,01:00,a\n")
    night = "time,x\n" + "".join(f"2024-03-{4 + hour // 24:02} {hour % 24:02}:00,1.5\n" for hour in range(20, 28))
    assert spelled(read(night, rate=None, intervals=tmp_path / "spans.csv")) == ".aaaa.bb"


@pytest.mark.parametrize(
    ("first", "message"), [("10:00:00", "no interval .* lies within"), ("", "no time on the clock")]
)
def test_intervals_that_do_not_fit_the_files_clock(read, tmp_path, first, message):
    (tmp_path / "spans.csv").write_text("start,end,label\n00:00:01,00:00:02,a\n")
    with pytest.raises(InputError, match=message):
        read(f"time,x\n{first},1\n10:00:01,2\n10:00:02,1\n", rate=None, intervals=tmp_path / "spans.csv")


def test_a_table_can_describe_whole_files(read, tmp_path):
    (tmp_path / "list.csv").write_text(
        "File;Length;Label;Group\nleft\\data.csv;1;worn;pump a\nright\\data.csv;1;new;pump b\n"
    )
    recording = read(SIGNAL, "right/data.csv", intervals=tmp_path / "list.csv")
    assert (recording.labels, recording.group) == ("new", "pump b")
    assert find_files([tmp_path], ReadOptions(intervals=tmp_path / "list.csv")) == [tmp_path / "right/data.csv"]


def test_overlapping_intervals_are_mentioned(read, tmp_path):
    (tmp_path / "spans.csv").write_text("first,last,label\n3,4,b\n1,9,a\n")
    with pytest.warns(OffbeatWarning, match="overlap"):
        assert spelled(read(SIGNAL, intervals=tmp_path / "spans.csv")) == "aabbaaaaa."


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("start,end,label\n1,4,a\n", "line 2: .*--interval-unit"),
        ("start,end,label\n0.1,0.2,a\n0.5,0.4,a\n", "line 3: .*ends before"),
        ("start,end,label\n100.5,400,a\n", "no interval .* lies within"),
        ("start,end,label\n-0.5,-0.1,a\n", "no interval .* lies within"),
        ("start,end,label\n0:00,0:30,a\n", "line 2: '0:30' may begin with hours or with minutes"),
        ("first,last,label\n0,3,a\n", "line 2: first and last count from 1"),
        ('start,end,label\n0.1,0.2,"a\n0.3,0.4,b\n', "line 2: .*quotation mark"),
        ("file,label\nother,a\n", "no row for .*--interval-key"),
        ("1 1 5 250 1232\n", "--interval-columns"),
        ("", "holds no intervals"),
    ],
)
def test_faulty_tables(read, tmp_path, table, message):
    (tmp_path / "spans.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        read(SIGNAL, intervals=tmp_path / "spans.csv")


def test_options_come_straight_from_toml():
    table = tomllib.loads('rate = 200\nchannels = ["x", 2]\nlabel_column = -1\nignore_columns = "a,b"')
    assert {ReadOptions(**table)} == {
        ReadOptions(rate=200.0, label_column="-1", channels=("x", "2"), ignore_columns=("a,b",))
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": "fast"}, "--rate must be a positive number"),
        ({"rate": float("nan")}, "--rate must be a positive number"),
        ({"channels": [1.5]}, "--channels takes text"),
        ({"label_from": "name"}, "--label-from takes file or folder"),
        ({"label_from": "file", "label_column": 1}, "not both"),
        ({"group_pattern": "("}, "regular expression"),
        ({"raw_type": "int16"}, "needs --raw-channels"),
        ({"raw_type": "flaot32", "raw_channels": 1}, "did you mean 'float32'"),
        ({"raw_type": "int16", "raw_channels": 0}, "whole number from 1"),
        ({"relabel": ["rest"]}, "OLD=NEW"),
        ({"delimiter": "ab"}, "one character"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(InputError, match=message):
        ReadOptions(**options)


def test_the_command_line_has_every_option():
    assert {field.name for field in dataclasses.fields(ReadOptions)} <= set(inspect.signature(train).parameters)
