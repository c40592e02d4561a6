"""One stream as its client knows it: the latest checkpoint and the requests since, to resume on any replica."""

import warnings
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from offbeat_proto import Adaptation, Episode, ModelInfo, Recording, Verdicts, codec
from offbeat_proto.arrays import Array
from offbeat_proto.errors import CalibrationError, CheckpointError, InputError, ModelChangedWarning, suggest
from offbeat_proto.info import as_false_alarm_rate, as_gap, as_min_episode
from offbeat_proto.recording import as_rate
from offbeat_proto.v1 import inference_pb2 as pb

_CHUNK_BYTES = 2**20

Result = TypeVar("Result")
Step: TypeAlias = Generator[pb.StreamRequest, pb.StreamResponse, Callable[[], Result]]
"""It yields requests, and returns a function that makes their effect the track's and gives the result."""


class QueryOptions(TypedDict, total=False):
    """version: pins a version of the model; else the highest.
    rate: your sensor's, to have it checked against the model's.
    false_alarm_rate, posteriors, details, min_episode: as for `offbeat.Model.stream`.
    """

    version: int | None
    rate: float | None
    false_alarm_rate: float | None
    posteriors: bool
    details: bool
    min_episode: float | None


class StreamOptions(QueryOptions, total=False):
    """checkpoint_interval: about the most samples that the client keeps for resuming.
    profile, restart: as for `offbeat.Model.stream`.
    """

    checkpoint_interval: int | None
    profile: bytes | None
    restart: bool


class Track:
    model: ModelInfo
    offset: int

    def __init__(self, model: str, checkpoint: bytes | None, options: StreamOptions) -> None:
        self._query = make_query(model, options, StreamOptions)
        self._opening = pb.Open(
            query=self._query,
            checkpoint=_saved(checkpoint, "checkpoint"),
            checkpoint_interval=_count(options.get("checkpoint_interval"), "the checkpoint interval"),
            profile=_saved(options.get("profile"), "profile"),
            restart=bool(options.get("restart")),
            resumable=True,
        )
        self._backlog: list[pb.StreamRequest] = []
        self._episode: Episode | None = None
        self._untold: tuple[Episode, ...] = ()
        self.is_open = False
        """Whether a server has ever had this stream, so that it has a model and an offset."""
        self.in_step = False
        """Whether a server has this stream, just as it stands here."""

    def open(self) -> Step[None]:
        response = yield pb.StreamRequest(open=self._opening)

        def commit() -> None:
            self.offset, self.is_open, self.in_step = response.opened.offset, True, True
            self._opening.restart, self._opening.profile = True, b""
            self._take_model(response, [])

        return commit

    def push(self, samples: ArrayLike) -> Step[Verdicts]:
        array = self.model.arrange(samples, f"the chunk at sample {self.offset}")
        rows = max(1, _CHUNK_BYTES // (4 * array.shape[1]))
        requests = [self._chunk(array[at : at + rows], self.offset + at) for at in range(0, len(array) or 1, rows)]
        commit = yield from self._exchange(requests, len(array))

        def verdicts() -> Verdicts:
            parts = [codec.unpack_verdicts(each.verdicts, self.model, self._query) for each in commit()]
            return self._with_episodes(Verdicts.concatenate(parts))

        return verdicts

    def skip(self, count: int) -> Step[Verdicts]:
        offset, count = self.offset, as_gap(count)
        commit = yield from self._exchange([pb.StreamRequest(gap=pb.Gap(offset=offset, count=count))], count)

        def verdicts() -> Verdicts:
            answer = commit()[0].verdicts
            details = self.model.details if self._query.details else None
            lost = Verdicts.lost(self.model.classes, offset, count, self._query.posteriors, details)
            lost.episodes, lost.drift = codec.unpack_episodes(answer), answer.drift
            return self._with_episodes(lost)

        return verdicts

    def checkpoint(self) -> Step[bytes]:
        commit = yield from self._exchange([pb.StreamRequest(take_checkpoint=pb.TakeCheckpoint())], 0)
        return lambda: commit()[0].checkpoint.state

    def profile(self) -> Step[bytes]:
        commit = yield from self._exchange([pb.StreamRequest(take_profile=pb.TakeProfile())], 0)
        return lambda: commit()[0].profile

    def calibrate(self, samples: ArrayLike | Recording, label: str) -> Step[Adaptation]:
        array = self.model.arrange(samples, "the calibration")
        lesson = pb.Calibrate(label=str(label), channels=array.shape[1], samples=codec.pack_samples(array))
        commit = yield from self._exchange([pb.StreamRequest(calibrate=lesson)], 0)

        def adaptation() -> Adaptation:
            answer = commit()[0].calibrated
            if answer.refusal:
                raise CalibrationError(answer.refusal)
            return Adaptation(answer.summary, answer.seconds)

        return adaptation

    def keep(self, checkpoint: pb.Checkpoint) -> None:
        """One that covers all that the track has had."""
        self._opening.checkpoint, self._backlog = checkpoint.state, []

    def _chunk(self, samples: Array, offset: int) -> pb.StreamRequest:
        chunk = pb.Chunk(offset=offset, channels=samples.shape[1], samples=codec.pack_samples(samples))
        return pb.StreamRequest(chunk=chunk)

    def _exchange(self, requests: list[pb.StreamRequest], count: int) -> Step[list[pb.StreamResponse]]:
        opened, replayed, responses = None, list[Episode](), []
        if not self.in_step:
            opened = yield pb.StreamRequest(open=self._opening)
            # The caller has had the verdicts of these already.
            for request in self._backlog:
                replayed += codec.unpack_episodes((yield request).verdicts)
        self.in_step = False
        for request in requests:
            responses.append((yield request))

        def commit() -> list[pb.StreamResponse]:
            if opened is not None:
                self._take_model(opened, replayed)
            for request, response in zip(requests, responses, strict=True):
                if response.HasField("checkpoint"):
                    self.keep(response.checkpoint)
                elif response.verdicts.count:
                    self._backlog.append(request)
            self.offset, self.in_step = self.offset + count, True
            return responses

        return commit

    def _take_model(self, response: pb.StreamResponse, replayed: list[Episode]) -> None:
        model = codec.unpack_info(response.opened.model)
        if response.opened.restarted:
            warnings.warn(
                f"the version of {model.name} that this stream had is gone: at sample {self.offset} it goes on with "
                f"version {model.version} (digest {model.digest[:12]}), warming up afresh and without any calibration",
                ModelChangedWarning,
                stacklevel=2,
            )
            # No server knows of the old model's open episode, and the caller does not know of the new model's.
            ended = [replace(each, end=self.offset) for each in [self._episode] if each]
            self._episode = replayed[-1] if replayed and replayed[-1].end is None else None
            self._untold += (*ended, *filter(None, [self._episode]))
        self.model, self._opening.checkpoint = model, response.checkpoint.state

    def _with_episodes(self, verdicts: Verdicts) -> Verdicts:
        if verdicts.episodes:
            self._episode = verdicts.episodes[-1] if verdicts.episodes[-1].end is None else None
        verdicts.episodes, self._untold = self._untold + verdicts.episodes, ()
        return verdicts


def make_query(model: str, options: QueryOptions, kind: Any = QueryOptions) -> pb.Query:
    for name in options.keys() - kind.__annotations__.keys():
        raise TypeError(f"there is no option {name!r}; {suggest(name, kind.__annotations__)}")
    rate, asked, seconds = options.get("rate"), options.get("false_alarm_rate"), options.get("min_episode")
    return pb.Query(
        model=model,
        version=_count(options.get("version"), "the version"),
        rate=None if rate is None else as_rate(rate),
        false_alarm_rate=None if asked is None else as_false_alarm_rate(asked),
        posteriors=options.get("posteriors", False),
        details=options.get("details", False),
        min_episode=None if seconds is None else as_min_episode(seconds),
    )


def _saved(content: bytes | None, kind: str) -> bytes:
    if content is not None and not (isinstance(content, bytes | bytearray) and content):
        raise CheckpointError(f"a {kind} is the bytes that a stream's {kind}() returned")
    return bytes(content or b"")


def _count(value: int | None, what: str) -> int:
    if value is not None and not (isinstance(value, int | np.integer) and 0 <= value < 2**32):
        raise InputError(f"{what} must be a whole number that is not negative, not {value!r}")
    return int(value or 0)
