"""Neural networks. PyTorch trains them and onnxruntime serves them; neither is imported until it is needed."""

from offbeat_plugins.models.deep.cnn_lstm import CnnLstm
from offbeat_plugins.models.deep.dtcn import Dtcn
from offbeat_plugins.models.deep.imported import Imported

__all__ = ["CnnLstm", "Dtcn", "Imported"]
