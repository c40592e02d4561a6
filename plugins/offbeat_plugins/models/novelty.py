"""The novelty head, for models that have no density of their own: a `mixture` on their input or their embedding.

A classifier's confidence is no substitute, as it is often highest far from all the training data.
"""

from collections.abc import Mapping

from offbeat.plugin import Array, Parameters, Signal, TrainingData
from offbeat_plugins.models.mixture import Mixture

_PREFIX = "novelty."


def fit_head(options: Mixture.Options, signal: Signal, data: TrainingData) -> Mapping[str, Array]:
    """Arrays to store beside the model's own."""
    return {_PREFIX + name: array for name, array in Mixture(options, signal, data.classes).fit(data).items()}


def teach_head(head: Mixture, data: TrainingData) -> Mapping[str, Array]:
    return {_PREFIX + name: array for name, array in head.teach(data).items()}


def load_head(options: Mixture.Options, signal: Signal, classes: tuple[str, ...], parameters: Parameters) -> Mixture:
    head = Mixture(options, signal, classes)
    head.parameters = Parameters(
        {name.removeprefix(_PREFIX): array for name, array in parameters.items() if name.startswith(_PREFIX)}
    )
    head.prepare()
    return head
