"""What a streaming `dtcn` saves by keeping each layer's recent activations."""

import warnings
from statistics import median

import numpy as np

import offbeat
from benchmarks.kernel_speed import ROUNDS, samples_per_second
from benchmarks.report import publish
from offbeat.plugin import State
from offbeat.simulation import simulate
from offbeat_plugins.models.deep.runtime import open_session
from offbeat_plugins.models.graphs import Graph

NETWORKS = {"the thesis's, 224-20-20-20": [20, 20, 20], "224-128-128-128-64": [128, 128, 128, 64]}


def compare(layers: list[int], count: int) -> list[str]:
    """Both take `count` new windows a call, and give the same outputs: posteriors, and the novelty head's input."""
    recordings = simulate("ab", rate=128, channels=14)
    options = {"window": 0.125, "slide": 0.0625, "layers": layers, "time_steps": 5, "epochs": 1, "pretraining": 0}
    dtcn = offbeat.train(offbeat.Recipe(models={"dtcn": options}), recordings).pipeline.classifier
    graph = Graph("whole", dtcn.reach, 14)
    posteriors, features = dtcn.whole(graph)
    network = graph.finish(posteriors=(posteriors, [2]), features=(features, [dtcn.head_width]))
    session, state = open_session(network.SerializeToString()), State(dtcn.recent())

    starts = dtcn.slide * np.arange(64)[:, None]
    fields = recordings[0].samples[starts + np.arange(dtcn.reach)]
    windows = np.ascontiguousarray(fields[:, -dtcn.window :])
    streamed, whole = dtcn.infer(windows, state)[0], session.run(None, {"frames": fields})[0]
    np.testing.assert_allclose(streamed[dtcn.depth :], whole[dtcn.depth :], atol=1e-4)

    contenders = [
        (lambda chunk: session.run(None, {"frames": chunk}), np.split(fields, 64 // count)),
        (lambda chunk: dtcn.infer(chunk, state), np.split(windows, 64 // count)),
    ]
    rounds = np.array([[samples_per_second(*each) for each in contenders] for _ in range(ROUNDS)])
    return [*(f"{1e6 / median(column):.1f} µs" for column in rounds.T), f"{median(rounds[:, 1] / rounds[:, 0]):.1f}"]


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [[name, str(count), *compare(layers, count)] for name, layers in NETWORKS.items() for count in (1, 16)]
    publish("network-speed", ["network", "new windows a call", "whole field", "streaming", "times as fast"], rows)


if __name__ == "__main__":
    main()
