"""Fitting a recipe to recordings, and calibrating it on those held out."""

from offbeat.training.trainer import Progress, train

__all__ = ["Progress", "train"]
