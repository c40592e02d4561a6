"""Checks an ONNX file that came from elsewhere, before onnxruntime sees it. Importing this imports onnx."""

from collections.abc import Iterator
from typing import Any

import onnx

from offbeat.plugin import RecipeError

_STANDARD = ("", "ai.onnx", "ai.onnx.ml")


def checked(content: bytes, name: str) -> onnx.ModelProto:
    """The model, if it is whole and standard. A scikit-learn classifier's dictionaries become a plain output."""
    try:
        model = onnx.load_model_from_string(content)
    except Exception:
        raise RecipeError(f"{name} is corrupt, or is no ONNX file") from None
    if not model.graph.node:
        raise RecipeError(f"{name} is corrupt, or is no ONNX file: it has no graph")
    local = {(each.domain, each.name) for each in model.functions}
    for part in _parts(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location == part.EXTERNAL):
            raise RecipeError(
                f"{name} points to external data, which is never read; export it as one file (external_data=False)"
            )
        if (
            isinstance(part, onnx.NodeProto)
            and part.domain not in _STANDARD
            and (part.domain, part.op_type) not in local
        ):
            raise RecipeError(
                f"{name} uses the custom operator {part.domain}.{part.op_type}; export it with standard ones"
            )
    for node in model.graph.node:
        for output in model.graph.output:
            if node.op_type == "ZipMap" and output.name == node.output[0]:
                node.CopyFrom(onnx.helper.make_node("Identity", node.input, node.output))
                output.CopyFrom(onnx.helper.make_tensor_value_info(output.name, onnx.TensorProto.FLOAT, [None, None]))
    try:
        onnx.checker.check_model(model)
    except onnx.checker.ValidationError as error:
        raise RecipeError(f"{name} is not valid ONNX: {str(error).splitlines()[0]}") from None
    return model


def _parts(message: Any) -> Iterator[Any]:
    """Every message within, however deep: subgraphs, functions and attributes hold tensors and nodes too."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for each in [value] if hasattr(value, "ListFields") else value:
                yield from _parts(each)
