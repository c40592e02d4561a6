"""Prometheus metrics.

prometheus_client's own counters take a lock for each update, which costs more than a kernel. These are
plain numbers that only the event loop writes, and that are turned into metrics when scraped.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from offbeat_proto import Status, Verdicts

_BOUNDS = (1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
_ANOMALY = int(Status.ANOMALY)


class Meter:
    """The figures of one model, over all its versions."""

    __slots__ = ("anomalies", "buckets", "open_streams", "samples", "seconds")

    def __init__(self) -> None:
        self.samples = self.anomalies = self.open_streams = 0
        self.seconds = 0.0
        self.buckets = [0] * (len(_BOUNDS) + 1)

    def record(self, verdicts: Verdicts, seconds: float) -> None:
        status = verdicts.status.tobytes()
        self.samples += len(status)
        self.anomalies += status.count(_ANOMALY)
        self.seconds += seconds
        self.buckets[bisect_left(_BOUNDS, seconds)] += 1


class Metrics(Collector):
    """Its only label values are the names of loaded models, so no caller can add a series."""

    def __init__(self, models: Iterable[str]) -> None:
        self.meters = {name: Meter() for name in models}
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        labels = ["model"]
        samples = CounterMetricFamily("offbeat_samples", "Samples answered, lost ones included.", labels=labels)
        anomalies = CounterMetricFamily("offbeat_anomalies", "Samples flagged as anomalous.", labels=labels)
        streams = GaugeMetricFamily("offbeat_open_streams", "Streams that are open now.", labels=labels)
        latency = HistogramMetricFamily(
            "offbeat_latency_seconds", "Time from reading a chunk or recording to having its verdicts.", labels=labels
        )
        for name, meter in self.meters.items():
            samples.add_metric([name], meter.samples)
            anomalies.add_metric([name], meter.anomalies)
            streams.add_metric([name], meter.open_streams)
            counts = accumulate(meter.buckets.copy())
            latency.add_metric([name], list(zip([*map(str, _BOUNDS), "+Inf"], counts, strict=True)), meter.seconds)
        yield from (samples, anomalies, streams, latency)
