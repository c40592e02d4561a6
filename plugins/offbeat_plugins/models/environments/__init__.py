"""`environment-bayes`: the classifier of Aso et al., with a posterior for each environment and class."""

from offbeat_plugins.models.environments.classifier import EnvironmentBayes

__all__ = ["EnvironmentBayes"]
