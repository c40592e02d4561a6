"""Episodes, what explains them, and drift."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import offbeat
import offbeat_client
from benchmarks import datasets
from offbeat import Recording, Verdicts
from offbeat_plugins.kernels.blame import contributions
from offbeat_plugins.models.gaussians import precision_cholesky
from tests.serving import scrape
from tests.toys import train


@pytest.fixture(scope="module")
def plain():
    """Of one channel at 10 Hz, around 0."""
    return train([Recording(np.random.default_rng(seed).normal(size=500), 10) for seed in range(3)], components=1)


@given(st.lists(st.tuples(st.sampled_from("kkaan"), st.integers(1, 8)), min_size=1, max_size=20), st.integers(1, 5))
def test_episodes_are_the_matches_of_a_pattern_however_the_stream_is_cut(plain, runs, span):
    text = "".join(kind * count for kind, count in runs) + "k" * 6
    samples = np.array([{"k": 0, "a": 20 + at * 7 % 11, "n": np.nan}[kind] for at, kind in enumerate(text)])
    whole = plain.predict(samples, min_episode=span / 10)
    expected = []
    for match in re.finditer(rf"a{{{span}}}([kn]{{0,{span - 1}}}a)*", text):
        for stop, end in [(match.start() + span, None), (match.end(), match.end())]:
            expected.append((match.start(), end, match.start() + np.nanargmax(samples[match.start() : stop])))
    assert [(each.start, each.end, each.peak) for each in whole.episodes] == expected
    assert all(each.peak_score == whole.score[each.peak] for each in whole.episodes)

    saved, parts = plain.stream(min_episode=span / 10).checkpoint(), []
    for kind, count in [*runs, ("k", 6)]:
        stream = plain.stream(saved)
        parts.append(stream.skip(count) if kind == "n" else stream.push(samples[stream.offset : stream.offset + count]))
        saved = stream.checkpoint()
    assert Verdicts.concatenate(parts).episodes == whole.episodes


def test_a_remote_stream_has_the_same_episodes(server, model, signal):
    with offbeat_client.connect(server.address) as client:
        remote, local = (
            Verdicts.concatenate([stream.push(signal), stream.skip(500)]).episodes
            for stream in (client.stream("gestures", min_episode=0.5), model.stream(min_episode=0.5))
        )
    assert remote == local
    assert remote[-1].end == 1600


def test_contributions_are_those_of_the_marginal_densities():
    random = np.random.default_rng(0)
    roots, means, frame = random.normal(size=(3, 5, 9)), random.normal(size=(3, 5)), random.normal(0, 3, 5)
    covariances, groups = roots @ roots.transpose(0, 2, 1), [np.array([0]), np.array([1, 4]), np.array([3])]

    def nearest(kept):
        laws = [
            multivariate_normal(mean[kept], each[np.ix_(kept, kept)])
            for mean, each in zip(means, covariances, strict=True)
        ]
        return min(2 * (law.logpdf(law.mean) - law.logpdf(frame[kept])) for law in laws)

    expected = [nearest(np.arange(5)) - nearest(np.setdiff1d(np.arange(5), group)) for group in groups]
    members = np.array([np.isin(np.arange(5), group) for group in groups])
    np.testing.assert_allclose(contributions(frame, means, precision_cholesky(covariances), members), expected)


@pytest.mark.parametrize("name", ["mixture", "hmm", "hsmm"])
def test_an_episode_names_the_channel_that_was_broken_in_a_real_recording(data, name):
    data("emg-myo-armband")
    subject = datasets.armband_subjects()[0]
    model = offbeat.train("emg", datasets.armband(subject, "training0"), model=name)
    rest = datasets.armband(subject, "Test0")[0].samples
    for channel in range(8):
        broken = rest.copy()
        broken[400:, channel] += np.random.default_rng(channel).normal(0, 60, len(rest) - 400)
        (*_, episode) = model.predict(broken).episodes
        assert episode.channels[0] == f"ch{channel + 1}"
        assert episode.nearest in model.classes


def test_drift_shows_after_a_sustained_move_survives_a_resume_and_clears(plain):
    random, stream = np.random.default_rng(9), plain.stream()
    assert not any(stream.push(random.normal(size=100)).drift for _ in range(1000))
    assert not stream.push(random.normal(9, 1, 300)).drift
    assert stream.push(random.normal(3, 1, 2000)).drift
    stream = plain.stream(stream.checkpoint())
    assert stream.skip(10_000).drift and stream.push([0.0]).drift
    assert not stream.push(random.normal(size=1000)).drift


def test_a_server_counts_its_drifting_streams(server, signal):
    with offbeat_client.connect(server.address) as client, client.stream("plain") as stream:
        assert stream.push(np.tile(signal + 20, (20, 1))).drift
        assert scrape(server)["offbeat_drifting_streams", "plain"] == 1
