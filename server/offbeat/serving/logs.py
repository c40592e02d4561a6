"""The server's log: one JSON object a line, on standard error. No signal value or token is ever put in it."""

import json
import logging
import os
import traceback
import warnings
from datetime import UTC, datetime

_log = logging.getLogger("offbeat.serving")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            "pid": record.process,
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[1]:
            entry |= fault(record.exc_info[1])
        return json.dumps(entry, default=str)


def configure() -> None:
    # gRPC's own lines are no JSON. GRPC_VERBOSITY=INFO brings them back, as for a TLS handshake that fails.
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    handler = logging.StreamHandler()
    handler.setFormatter(_Json())
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("offbeat").setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: warning(str(message))


def fault(failure: BaseException) -> dict[str, str]:
    """An exception without its text, in which a library may have quoted the signal."""
    return {"exception": type(failure).__name__, "where": "".join(traceback.format_tb(failure.__traceback__))}


def info(message: str, **fields: object) -> None:
    _log.info("%s", message, extra={"fields": fields})


def warning(message: str, **fields: object) -> None:
    _log.warning("%s", message, extra={"fields": fields})


def error(message: str, **fields: object) -> None:
    _log.error("%s", message, extra={"fields": fields})
