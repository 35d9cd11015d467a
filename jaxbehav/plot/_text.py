from ._layout import plain as plain
from ._layout import unit_of as unit_of
