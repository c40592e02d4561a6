"""`offbeat serve`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from offbeat.serving import server
from offbeat_proto.address import DEFAULT_ADDRESS


def serve(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Holds NAME.offbeat or NAME.vN.offbeat files.")],
    listen: Annotated[str, Option(metavar="HOST:PORT", help="For gRPC. Port 0 is any free one.")] = DEFAULT_ADDRESS,
    metrics_listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help=f"For Prometheus; else {server.DEFAULT_METRICS_ADDRESS} if free.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Allow unprotected gRPC beyond loopback.")] = False,
) -> None:
    """Serve every bundle in a folder over gRPC, until interrupted."""
    logging.getLogger("offbeat").setLevel(logging.INFO)
    server.serve(server.Settings(folder, listen, metrics_listen, insecure))
