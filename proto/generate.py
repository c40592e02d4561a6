"""Writes offbeat_proto/v1 from the .proto files. With --check, fails if that would change anything."""

import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

HERE = Path(__file__).resolve().parent
STUBS = HERE / "offbeat_proto" / "v1"


def generate() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"--{kind}_out={folder}" for kind in ("python", "pyi", "grpc_python")]
        sources = [str(path) for path in sorted(HERE.glob("offbeat/v1/*.proto"))]
        if protoc.main(["protoc", f"-I{HERE}", *outputs, *sources]):
            sys.exit("protoc failed")
        # protoc names Python modules after the proto package, which is the server's name here.
        return {
            path.name: path.read_text(encoding="utf-8")
            .replace("from offbeat.v1 import", "from offbeat_proto.v1 import")
            .replace(f"'offbeat.v1.{path.stem}'", f"'offbeat_proto.v1.{path.stem}'")
            for path in Path(folder, "offbeat", "v1").iterdir()
            # That file has messages alone.
            if path.name != "open_inference_pb2_grpc.py"
        }


def main() -> None:
    for name, text in generate().items():
        path = STUBS / name
        if "--check" not in sys.argv:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            sys.exit(f"{name} is out of date: run `make stubs`")


if __name__ == "__main__":
    main()
