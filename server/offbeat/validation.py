"""Words pydantic's findings as one line that says what to change."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from offbeat_proto.errors import OffbeatError, suggest

Schema = TypeVar("Schema", bound=BaseModel)


def validate(schema: type[Schema], values: Any, where: str, failure: type[OffbeatError]) -> Schema:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt key also makes the right one "missing", so it is reported first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise failure(f"{where}: " + "; ".join(_explain(schema, fault) for fault in faults[:3])) from None


def _explain(schema: type[BaseModel], fault: Mapping[str, Any]) -> str:
    path = fault["loc"]
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in path)
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}; {suggest(str(path[-1]), _table(schema, path[:-1]).model_fields)}"
    if fault["type"] == "missing":
        return f"the key {key!r} is missing"
    message = fault["msg"].removeprefix("Value error, ")
    return f"{key}: {message[0].lower()}{message[1:]}" if key else message


def _table(schema: type[BaseModel], path: tuple[int | str, ...]) -> type[BaseModel]:
    """The schema of the table that `path` leads to."""
    for part in path:
        if isinstance(part, str) and part in schema.model_fields:
            candidates = [schema.model_fields[part].annotation]
            for candidate in candidates:
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    schema = candidate
                    break
                candidates.extend(get_args(candidate))
    return schema
