"""Opens onnxruntime sessions, the way a server needs them."""

import os
from typing import Any


def open_session(graph: bytes) -> Any:
    """A session on one thread that never spins. Streams run side by side, and the server sizes that pool by its quota.

    Left alone, onnxruntime would start a thread for each core of the host, and report on its use.
    """
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
