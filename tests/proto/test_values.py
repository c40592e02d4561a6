import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from offbeat_proto import Recording, Status, Verdicts, codec
from offbeat_proto.address import Address
from offbeat_proto.arrays import as_samples
from offbeat_proto.errors import InputError
from offbeat_proto.v1 import inference_pb2 as pb


@given(arrays(np.float32, array_shapes(min_dims=2, max_dims=2)))
def test_samples_cross_the_wire_unchanged(samples):
    np.testing.assert_array_equal(codec.unpack_samples(codec.pack_samples(samples), samples.shape[1]), samples)


def test_the_wire_is_little_endian_and_row_after_row():
    samples = as_samples(np.asfortranarray([[1, 2], [3, 4]], ">f8"))
    assert codec.pack_samples(samples).hex() == "0000803f000000400000404000008040"


def test_statuses_are_those_of_the_proto():
    assert {f"STATUS_{each.name}": each.value for each in Status} == dict(pb.Status.items()[1:])


def test_a_flat_array_is_one_sample_or_one_channel():
    assert as_samples([1, 2, 3], channels=3).shape == (1, 3)
    assert as_samples([1, 2, 3], channels=1).shape == (3, 1)
    assert as_samples([], channels=3).shape == (0, 3)


def test_masked_and_overflowing_values_become_bad_ones():
    assert np.isnan(as_samples(np.ma.array([[1, 2]], mask=[[0, 1]]))).tolist() == [[False, True]]
    assert as_samples([[1e300]])[0, 0] == np.inf


@pytest.mark.parametrize("samples", [[[1, 2], [3]], [["a"]], [[1j]], np.zeros((2, 2, 2)), 5.0])
def test_what_is_no_signal_is_refused(samples):
    with pytest.raises(InputError, match="samples must"):
        as_samples(samples)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (None, ["normal"] * 3),
        ("a", ["a"] * 3),
        ([1.0, np.nan, 2.5], ["1", "", "2.5"]),
        (["a", None, ""], ["a", "", ""]),
    ],
)
def test_labels_in_each_form(labels, expected):
    assert Recording(np.zeros((3, 2)), 10, labels).sample_labels().tolist() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": 0}, "rate must be"),
        ({"rate": np.nan}, "rate must be"),
        ({"labels": ["a"] * 2}, "3 samples need"),
        ({"channels": ["x"]}, "1 channel names were given for 2"),
        ({"channels": ["x", "X"]}, "2 channels are named"),
    ],
)
def test_a_recording_checks_its_parts(arguments, message):
    with pytest.raises(InputError, match=message):
        Recording(np.zeros((3, 2)), **{"rate": 10, **arguments})


def test_verdicts_slice_and_join(model, signal):
    whole = model.predict(signal, posteriors=True)
    assert whole[100:].offset == 100
    joined = Verdicts.concatenate([whole[:100], whole[100:]])
    np.testing.assert_array_equal(joined.posteriors, whole.posteriors)
    assert (joined.names[0], joined.names[300]) == ("", "fist")


@pytest.mark.parametrize(("text", "loopback"), [("127.0.0.1:1", True), ("[::1]:1", True), ("example.org:1", False)])
def test_addresses(text, loopback):
    assert (str(Address.parse(text)), Address.parse(text).is_loopback) == (text, loopback)


@pytest.mark.parametrize("text", ["50051", "host", ":1", "host:70000", "http://host:1"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text)
