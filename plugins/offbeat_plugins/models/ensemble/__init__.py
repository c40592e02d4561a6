"""`ensemble`: the multi-view temporal ensemble of Koh (2019), chapter 4."""

from offbeat_plugins.models.ensemble.classifier import Ensemble

__all__ = ["Ensemble"]
