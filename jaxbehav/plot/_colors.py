"""The colours of states."""

from collections.abc import Iterable

# Seven of Okabe and Ito's colours for colour-blind readers, then Paul Tol's and their yellow.
_PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#332288", "#882255", "#F0E442", "#999933", "#44AA99"),
)
GREY, _PALE_GREY, UNKNOWN = "#8C8C8C", "#BBBBBB", "#E0E0E0"
DASHES = ("-", "--", ":", "-.")
_RESTING = {"passive", "rest", "resting", "stop", "still", "idle", "other", "none", "unlabeled"}


def state_colors(states: Iterable[str]) -> dict[str, str]:
    """A colour for each state. It depends on the set of names, and not on their order.

    A resting state, such as "passive" or "idle", is grey.

    Examples:
        >>> sorted(jb.plot.state_colors(["walk", "rest"]))
        ['rest', 'walk']
    """
    names = sorted(set(states))
    resting = [name for name in names if name.lower() in _RESTING][:1]
    others = [name for name in names if name not in resting]
    colors = {name: _PALETTE[index % len(_PALETTE)] for index, name in enumerate(others)}
    # To a colour-blind reader, the third and the fourth colour look like a middle grey.
    return dict.fromkeys(resting, GREY if len(others) < 3 else _PALE_GREY) | colors
