"""Plots. Each returns what it drew on, and none calls `show`."""

from ._check import check as check
from ._colors import state_colors as state_colors
from ._comparison import comparison as comparison
from ._counts import counts as counts
from ._density import density as density
from ._entries import entries as entries
from ._hidden import chances as chances
from ._hidden import emissions as emissions
from ._rates import rates as rates
from ._resemblance import resemblance as resemblance
from ._tracks import animation as animation
from ._tracks import ethogram as ethogram
from ._tracks import tracks as tracks
from ._transitions import transitions as transitions
