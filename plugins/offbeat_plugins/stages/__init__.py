"""The built-in stages."""

from offbeat.plugin import Stage, hookimpl
from offbeat_plugins.stages.emg import EmgNormalise
from offbeat_plugins.stages.filters import Bandpass, Envelope, Notch
from offbeat_plugins.stages.pointwise import Log, Standardise
from offbeat_plugins.stages.projections import Lda, Pca
from offbeat_plugins.stages.resampling import Resample
from offbeat_plugins.stages.selection import ForwardSelection, Rank
from offbeat_plugins.stages.trends import Difference, MovingMean
from offbeat_plugins.stages.windows import Hudgins, Window


@hookimpl
def offbeat_stages() -> list[type[Stage]]:
    return [
        Bandpass,
        Notch,
        Envelope,
        Log,
        Standardise,
        EmgNormalise,
        Window,
        Hudgins,
        MovingMean,
        Difference,
        Resample,
        Pca,
        Lda,
        Rank,
        ForwardSelection,
    ]
