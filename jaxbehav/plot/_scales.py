from ._slices import bases_of as bases_of
from ._slices import quantiles_of as quantiles_of
