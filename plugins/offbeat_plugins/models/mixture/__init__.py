"""`mixture`: the normal and complementary Gaussian mixture network of Mukaeda (2021), chapter 2."""

from offbeat_plugins.models.mixture.classifier import Mixture

__all__ = ["Mixture"]
