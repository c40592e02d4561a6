"""The model folder: NAME.offbeat, or NAME.vN.offbeat with the highest N as the default."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from offbeat.model import Model, load
from offbeat.pipeline.checkpoint import digest_of
from offbeat.registry import Registry
from offbeat_proto.errors import BundleError, OffbeatError, ServerError, UnknownModelError, suggest

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(r"(?P<name>.+?)(\.v(?P<version>[0-9]{1,9}))?\.offbeat", re.DOTALL)


class ModelFolder:
    """Every bundle in a folder, loaded and warmed. A bad one is reported, and the rest are served."""

    def __init__(self, path: Path, registry: Registry) -> None:
        self._models: dict[str, dict[int, Model]] = {}
        try:
            files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
        except OSError as error:
            raise ServerError(f"cannot read the model folder {path}: {error.strerror}") from None
        matches = [(file, match) for file in files if (match := _FILE_NAME.fullmatch(file.name))]
        for file, match in matches:
            try:
                self._add(file, match["name"], int(match["version"] or 1), registry)
            except OffbeatError as error:
                log.error("%s", error)
            except Exception as error:
                log.error("cannot load %s: its plugin raised %s: %s", file, type(error).__name__, error)
        if not self._models:
            cause = "none of its bundles could be loaded" if matches else "it holds no *.offbeat file"
            raise ServerError(f"there is nothing to serve in {path}: {cause}")

    def __iter__(self) -> Iterator[Model]:
        for _, versions in sorted(self._models.items()):
            yield from (versions[number] for number in sorted(versions))

    def find(self, name: str, version: int = 0, checkpoint: bytes = b"") -> Model:
        """With version 0: the one that wrote the checkpoint if it is here, and otherwise the highest."""
        versions = self._models.get(name)
        if versions is None:
            raise UnknownModelError(f"there is no model named {name[:100]!r}; {suggest(name, self._models)}")
        if not version:
            digest = digest_of(checkpoint) if checkpoint else None
            version = max(versions, key=lambda number: (versions[number].digest == digest, number))
        if version not in versions:
            raise UnknownModelError(f"{name} has no version {version}, only {', '.join(map(str, sorted(versions)))}")
        return versions[version]

    def _add(self, file: Path, name: str, version: int, registry: Registry) -> None:
        if not name.isprintable() or version == 0:
            raise BundleError(f"cannot serve {file.name!r}: a name must be printable, and versions start at 1")
        if version in self._models.get(name, {}):
            raise BundleError(f"cannot serve {file}: another file already is version {version} of {name}")
        model = load(file, registry=registry)
        model.info = replace(model.info, name=name, version=version)
        model.warm_up()
        self._models.setdefault(name, {})[version] = model
        log.info("loaded %s version %d (%s, digest %s)", name, version, model.info.classifier, model.digest[:12])
