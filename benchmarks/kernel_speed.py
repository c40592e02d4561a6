"""The mixture's posteriors on one thread, beside scikit-learn's for the same Gaussians."""

import time
from statistics import median

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks import workload
from benchmarks.report import publish
from offbeat.plugin import State

ROUNDS = 15


def scikit_learn(mixture) -> GaussianMixture:
    """In float32. It gives the components' posteriors alone: no sum by class, and no unlearned class."""
    parts = mixture.describe()["components"]
    peer = GaussianMixture(len(parts))
    peer.weights_ = np.array([part["weight"] for part in parts], np.float32)
    peer.means_ = np.array([part["mean"] for part in parts], np.float32)
    precisions = np.linalg.inv([part["covariance"] for part in parts])
    peer.precisions_cholesky_ = np.linalg.cholesky(precisions).astype(np.float32)
    return peer


def samples_per_second(function, chunks) -> float:
    """Over at least 50 ms of CPU time."""
    start, done = time.process_time(), 0
    while (spent := time.process_time() - start) < 0.05:
        for chunk in chunks:
            function(chunk)
        done += len(chunks) * len(chunks[0])
    return done / spent


def main() -> None:
    model, samples = workload.model(), workload.samples(100_000)
    mixture, state = model.pipeline.classifier, State({})
    peer = scikit_learn(mixture)
    by_class = peer.predict_proba(samples).reshape(len(samples), 4, 2).sum(axis=2)
    np.testing.assert_allclose(mixture.step(samples, state)[0], by_class, atol=1e-3)

    contenders = [peer.predict_proba, lambda chunk: mixture.step(chunk, state), model.stream().push]
    cases = {"100,000 rows": [samples], "chunks of 20": np.split(samples[:4000], 4000 // workload.CHUNK)}
    rows = []
    with threadpool_limits(1):
        for name, chunks in cases.items():
            rounds = np.array([[samples_per_second(each, chunks) for each in contenders] for _ in range(ROUNDS)])
            speeds = [f"{median(column) / 1e6:.3g} M/s" for column in rounds.T]
            rows.append([name, *speeds, *(f"{median(rounds[:, at] / rounds[:, 0]):.1f}" for at in (1, 2))])
    header = ["input", "scikit-learn", "kernel", "`stream.push`", "kernel / scikit-learn", "`push` / scikit-learn"]
    publish("kernel-speed", header, rows)


if __name__ == "__main__":
    main()
