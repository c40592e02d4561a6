"""Models with hidden states. They share their emissions, their EM and their novelty score."""

from offbeat_plugins.models.sequence.hierarchical import HierarchicalHsmm
from offbeat_plugins.models.sequence.hmm import Hmm
from offbeat_plugins.models.sequence.hsmm import Hsmm
from offbeat_plugins.models.sequence.phase import PhaseHmm

__all__ = ["HierarchicalHsmm", "Hmm", "Hsmm", "PhaseHmm"]
