"""What `helm test` runs. Arguments: the readiness URL; then the gRPC address and a folder of credentials, if any."""

import sys
import urllib.request
from pathlib import Path

import numpy as np

import offbeat_client

urllib.request.build_opener(urllib.request.ProxyHandler({})).open(sys.argv[1], timeout=30).close()
print("ready")
if sys.argv[2:]:
    address, folder, transport = sys.argv[2:]
    ca, certificate, key, token = (
        path if (path := Path(folder, name)).exists() else None for name in ("ca.crt", "tls.crt", "tls.key", "token")
    )
    tls = offbeat_client.TLS(ca, certificate, key) if transport == "tls" else None
    with offbeat_client.connect(address, tls=tls, token_file=token) as client:
        for model in client.models() or sys.exit("the token reaches no model"):
            noise = np.random.default_rng(0).normal(size=(model.warmup + 100, len(model.channels)))
            with client.stream(model.name, version=model.version) as stream:
                print(f"{model.name} version {model.version}: {len(stream.push(noise))} verdicts")
