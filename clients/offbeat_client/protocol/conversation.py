"""One stream on a call of its own."""

from collections.abc import Callable
from typing import cast

from numpy.typing import ArrayLike

from offbeat_client.protocol.servers import Dial, Operation, Result, Servers
from offbeat_client.protocol.track import QueryOptions, Step, StreamOptions, Track, make_query
from offbeat_proto import Recording, Verdicts, codec
from offbeat_proto.address import Address
from offbeat_proto.errors import UnavailableError
from offbeat_proto.v1 import inference_pb2 as pb

_UNARY_BYTES = 2**20


class Conversation:
    def __init__(self, servers: Servers, track: Track) -> None:
        self._servers, self.track = servers, track
        self._address: Address | None = None

    def run(self, begin: Callable[[Track], Step[Result]]) -> Operation[Result]:
        """Carries out one of the track's steps, which begins anew on each attempt."""

        def attempt(address: Address) -> Operation[Callable[[], Result]]:
            undisturbed, step = self.track.in_step, begin(self.track)
            request = next(step)
            if not undisturbed or self._address is None:
                yield Dial(address, "Stream")
                self._address = address
            while not (response := (yield request)).farewell:
                try:
                    request, undisturbed = step.send(response), False
                except StopIteration as end:
                    return end.value
            if undisturbed:
                self.track.keep(response.checkpoint)
            self._servers.pass_over(self._address)
            raise UnavailableError(f"{self._address} has handed the stream back")

        commit = yield from self._servers.persist(attempt, patient=self.track.is_open)
        return commit()


def classify(servers: Servers, name: str, samples: ArrayLike | Recording, options: QueryOptions) -> Operation[Verdicts]:
    """One unary call, or a stream where the recording is long."""
    query = make_query(name, options)
    model = yield from servers.model(name, query.version)
    array, query.version = model.arrange(samples), model.version
    if array.nbytes > _UNARY_BYTES:
        pinned = cast(StreamOptions, {**options, "version": model.version})
        conversation = Conversation(servers, Track(name, None, pinned))
        yield from conversation.run(Track.open)
        return (yield from conversation.run(lambda track: track.push(array)))
    request = pb.ClassifyRequest(query=query, channels=array.shape[1], samples=codec.pack_samples(array))
    response = yield from servers.call("Classify", request)
    return codec.unpack_verdicts(response.verdicts, codec.unpack_info(response.model), query)
