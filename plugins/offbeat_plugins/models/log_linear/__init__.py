"""`llgmn` and `rllgmn`: the log-linearised Gaussian mixture networks of Tsuji et al. (2003)."""

from offbeat_plugins.models.log_linear.classifiers import Llgmn, Rllgmn

__all__ = ["Llgmn", "Rllgmn"]
