"""Writes a model's feedforward part as a stand-alone ONNX file."""

import json
import os
from pathlib import Path

from offbeat.files import write_atomically
from offbeat.model import Model
from offbeat_proto.errors import InputError, PluginError


def export_onnx(model: Model, path: str | os.PathLike[str]) -> list[str]:
    """Writes the file, and returns what it leaves out. `Model.transform` gives its input."""
    import onnx

    pipeline, info = model.pipeline, model.info
    network = pipeline.classifier.to_onnx()
    if network is None:
        raise PluginError(f"the classifier {info.classifier} has no ONNX export")
    stages = [f"the stage {stage.name}" for stage in pipeline.front.stages]
    left_out = ["the signal check", *stages, *pipeline.classifier.left_out_of_onnx, "the p-values"]
    rate = info.false_alarm_rate
    metadata = {
        "classifier": info.classifier,
        "digest": info.digest,
        "classes": info.classes,
        "features": pipeline.front.output.channels,
        "false_alarm_rate": rate,
        "threshold": pipeline.classifier.threshold if rate is None else pipeline.calibration.threshold(rate),
        "left_out": left_out,
    }
    if "score" not in (output.name for output in network.graph.output):
        del metadata["threshold"], metadata["false_alarm_rate"]
    for key, value in metadata.items():
        network.metadata_props.add(key=f"offbeat.{key}", value=json.dumps(value))
    network.producer_name = "offbeat"
    onnx.checker.check_model(network, full_check=True)
    write_atomically(Path(path), network.SerializeToString(), InputError)
    return left_out
