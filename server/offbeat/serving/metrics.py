"""Prometheus metrics, from the figures of any number of workers.

Label values come from the bundles and from fixed lists, so no caller can add a series.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from prometheus_client import Metric, ProcessCollector

from offbeat.serving.meter import Series

Figures: TypeAlias = dict[Series, float]

FAMILIES = {
    "samples": ("counter", "model", "Samples answered, with lost and replayed ones."),
    "verdicts": ("counter", "model status class", "Samples by status, and by likeliest class if they have a verdict."),
    "anomalies": ("counter", "model", "Samples flagged."),
    "expected_anomalies": ("counter", "model", "Flags that the streams' false-alarm rates alone would account for."),
    "episodes": ("counter", "model", "Episodes that have lasted their minimum duration."),
    "latency_seconds": ("histogram", "model le", "Time from reading a chunk or recording to having its verdicts."),
    "open_streams": ("gauge", "model", "Streams that are open now."),
    "drifting_streams": ("gauge", "model", "Open streams whose scores have left their calibration."),
    "resumes": ("counter", "model outcome", "Streams opened on a checkpoint: resumed, or restarted on another model."),
    "calibrations": ("counter", "model outcome", "Calibrations of streams, accepted or refused."),
    "refusals": ("counter", "reason", "Calls and steps that were refused or failed."),
    "handovers": ("counter", "cause", "Calls that the server ended with a checkpoint for each stream."),
    "model_loads": ("counter", "outcome", "Bundles that a worker loaded, or failed to load."),
    "model_info": ("gauge", "model version digest classifier", "1 for each model that is served."),
    "bad_files": ("gauge", "kind", "Bundles or secrets that cannot be used as they are now."),
    "stream_limit": ("gauge", "", "The most streams that the running workers allow together."),
    "workers": ("gauge", "state", "Worker processes: wanted, and serving."),
    "worker_restarts": ("counter", "", "Workers that died or hung, and were replaced."),
    "process_cpu_seconds": ("counter", "", "CPU time of all of the server's processes."),
    "process_resident_memory_bytes": ("gauge", "", "Resident memory of all of the server's processes."),
    "process_open_fds": ("gauge", "", "Files and sockets that all of the server's processes have open."),
}
_ALIKE_IN_ALL_WORKERS = ("model_info", "bad_files")
_SUFFIXES = {"counter": ("_total",), "gauge": ("",), "histogram": ("_bucket", "_count", "_sum")}
_FAMILY_OF = {name + suffix: name for name, (kind, _, _) in FAMILIES.items() for suffix in _SUFFIXES[kind]}
_PROCESS = ProcessCollector(registry=None)


def process_figures() -> Figures:
    samples = (sample for family in _PROCESS.collect() for sample in family.samples)
    return {(sample.name,): sample.value for sample in samples if sample.name in _FAMILY_OF}


def total(parts: Iterable[Iterable[tuple[Series, float]]]) -> Figures:
    figures: Figures = {}
    for part in parts:
        for series, value in part:
            before = figures.get(series, 0)
            figures[series] = max(before, value) if series[0] in _ALIKE_IN_ALL_WORKERS else before + value
    return figures


def lasting(figures: Figures) -> Figures:
    """What still counts once the worker is dead, so that no counter ever falls."""
    return {series: value for series, value in figures.items() if FAMILIES[_FAMILY_OF[series[0]]][0] != "gauge"}


def families(figures: Mapping[Series, float]) -> Iterator[Metric]:
    found = {name: Metric(_public(name), text, kind) for name, (kind, _, text) in FAMILIES.items()}
    for (sample, *values), value in figures.items():
        labels = dict(zip(FAMILIES[_FAMILY_OF[sample]][1].split(), values, strict=False))
        found[_FAMILY_OF[sample]].add_sample(_public(sample), labels, value)
    return iter(found.values())


def _public(name: str) -> str:
    return name if name.startswith("process_") else f"offbeat_{name}"
