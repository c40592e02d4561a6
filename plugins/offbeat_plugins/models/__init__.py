"""The built-in classifiers."""

from offbeat.plugin import Classifier, hookimpl
from offbeat_plugins.models.mixture import Mixture


@hookimpl
def offbeat_classifiers() -> list[type[Classifier]]:
    return [Mixture]
