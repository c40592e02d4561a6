"""Each law's check must fail for a plugin that breaks that law."""

import numpy as np
import pytest

from offbeat.plugin import Stage
from offbeat.testing import ContractError, check_classifier, check_stage, laws, train_classifier, train_stage
from tests.toys import Centroid, Delayed


class Unnormalised(Centroid):
    def step(self, frames, state):
        posteriors, novelty = super().step(frames, state)
        return 2 * posteriors, novelty


class DropsSingleFrames(Centroid):
    def step(self, frames, state):
        return super().step(frames[len(frames) == 1 :], state)


class LooksAhead(Centroid):
    def step(self, frames, state):
        return super().step(np.concatenate([frames[1:], frames[-1:]]), state)


class ForgetsAtEachChunk(Centroid):
    def step(self, frames, state):
        return super().step(np.concatenate([frames[:1], frames[:-1]]), state)


class GrowsItsState(Centroid):
    def start(self):
        return {"all": np.zeros(0)}

    def step(self, frames, state):
        state["all"] = np.append(state["all"], frames)
        return super().step(frames, state)


class Hoards(Centroid):
    def prepare(self):
        self.history = []

    def step(self, frames, state):
        self.history.append(len(frames))
        return super().step(frames, state)


class HidesItsState(Centroid):
    def prepare(self):
        self.last = np.zeros((1, self.signal.width))

    def step(self, frames, state):
        rows = np.concatenate([self.last if state.seen else 0 * self.last, frames])
        self.last = rows[-1:]
        return super().step(rows[:-1], state)


class NeverRecovers(Centroid):
    def start(self):
        return {"worst": np.zeros(1)}

    def step(self, frames, state):
        posteriors, novelty = super().step(frames, state)
        worst = np.maximum.accumulate(np.concatenate([state["worst"], novelty]))[1:]
        state["worst"][:] = worst[-1]
        return posteriors, np.maximum(novelty, 1e-3 * worst)


@pytest.mark.parametrize(
    ("plugin", "law", "message"),
    [
        (Unnormalised, laws.one_verdict_per_sample, "law 1.*sum to 1"),
        (DropsSingleFrames, laws.one_verdict_per_sample, "law 1.*gave shapes"),
        (LooksAhead, laws.causal, "law 2"),
        (ForgetsAtEachChunk, laws.chunking_does_not_matter, "law 3"),
        (GrowsItsState, laws.state_is_explicit_and_bounded, "law 4.*shapes"),
        (Hoards, laws.state_is_explicit_and_bounded, "law 4.*in itself"),
        (HidesItsState, laws.state_is_explicit_and_bounded, "law 4.*another stream"),
        (HidesItsState, laws.checkpoints_restore, "law 5"),
        (NeverRecovers, laws.bad_signal_never_poisons, "law 6.*absurd outlier"),
    ],
)
def test_a_classifier_that_breaks_a_law_fails_its_check(plugin, law, message):
    model, samples = train_classifier(plugin)
    with pytest.raises(ContractError, match=message):
        law(model, samples)
    with pytest.raises(ContractError):
        check_classifier(plugin)


def test_a_stage_is_checked_through_its_frames():
    class Centres(Stage):
        name = "centres"

        def step(self, frames, state):
            return frames - frames.mean(axis=0)

    with pytest.raises(ContractError, match="law 2"):
        check_stage(Centres)


def test_a_stage_must_leave_its_input_alone():
    class Overwrites(Stage):
        name = "overwrites"

        def step(self, frames, state):
            return np.abs(frames, out=frames)

    with pytest.raises(ContractError, match="changed its input"):
        laws.state_is_explicit_and_bounded(*train_stage(Overwrites))


@pytest.mark.parametrize("plugin", [Centroid, Delayed])
def test_sound_plugins_pass(plugin):
    check_classifier(plugin)
