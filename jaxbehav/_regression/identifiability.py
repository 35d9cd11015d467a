"""Which coefficients are identifiable: references, tiles without data, and collinear terms.

The others are held where they start, and are left out of every factorisation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .._model.bases import Linear
from .._model.categories import Factor
from .._notes import Kind, Note
from .cholesky import BandCholesky, diagonal
from .columns import Columns, Slot
from .objective import Matrix

# A column is dependent if the earlier ones leave less than this share of its sum of squares.
_DEPENDENT = 1e-10


class Identified(NamedTuple):
    free: np.ndarray
    # Tiles that were visited but saw no switch. The likelihood sends them to minus infinity.
    empty: np.ndarray
    notes: list[str]


def _order(columns: Columns, switches: np.ndarray) -> np.ndarray:
    """Later columns yield to earlier ones, so each term's reference comes last."""
    order = []
    for slot in sorted(columns.slots, key=lambda slot: slot.part.size > 1):
        indices = np.arange(slot.columns.start, slot.columns.stop)
        if any(isinstance(basis, Factor) for basis in slot.part.factors):
            rank = (switches[indices] != 0) * -(indices - indices[-1] - 1.0)
        else:
            rank = np.abs(switches[indices])
        order.append(indices[np.argsort(rank, kind="stable")])
    return np.concatenate(order)


def _dependent(gram: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Mark the columns that earlier ones span, by a Cholesky factorisation that skips them."""
    gram, root = gram / np.sqrt(np.outer(size, size)), np.zeros_like(gram)
    for column in range(len(gram)):
        rest = gram[column:, column] - root[column:, :column] @ root[column, :column]
        if rest[0] > _DEPENDENT:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root.diagonal() == 0


def _collinear(
    slot: Slot, columns: Columns, gram: np.ndarray, order: np.ndarray, aliased: np.ndarray
) -> str | None:
    """Write a note for a term that adds nothing to the others. Sharing a constant is no fault."""
    in_term = (order >= slot.columns.start) & (order < slot.columns.stop)
    size = np.sqrt(gram.diagonal())
    if not (in_term & aliased).any():
        return None
    gram = gram / np.outer(size, size)
    weights = np.linalg.lstsq(
        gram[~aliased][:, ~aliased], gram[~aliased][:, in_term & aliased], rcond=None
    )[0]
    used = order[~aliased][(np.abs(weights) > 1e-5).any(axis=1)]
    partners = [
        other.part
        for other in columns.slots
        if other is not slot and ((used >= other.columns.start) & (used < other.columns.stop)).any()
    ]
    if not aliased[in_term].all() and not any(isinstance(part, Linear) for part in partners):
        return None
    source, target = slot.owner
    return Note(
        f"In {source} → {target}, {slot.part!r} is collinear with "
        f"{' and '.join(map(repr, partners)) or 'Intercept()'}: the data cannot tell their "
        "coefficients apart. The rates are valid, but leave one of these terms out.",
        Kind.UNIDENTIFIED,
        transition=list(slot.owner),
        term=slot.part.label,
        partners=[part.label for part in partners],
    )


def identify(
    columns: Columns,
    information: Matrix,
    switches: np.ndarray,
    unpenalized: np.ndarray,
    plain: np.ndarray,
) -> Identified:
    """Examine the `unpenalized` columns. Only `plain` ones, with no prior at all, can be empty."""
    size = diagonal(information)[0]
    free = ~unpenalized | (size > 0)
    order = _order(columns, switches)
    order = order[(unpenalized & free)[order]]
    in_band = np.isin(order, columns.band)
    if not sparse.issparse(information):
        gram = information[0][np.ix_(order, order)]
    elif not in_band.any():
        gram = information[order][:, order].toarray()
    else:
        # The large term is taken as sound, apart from its reference, and is projected out.
        in_band[np.flatnonzero(in_band)[-1]] = False
        order, inside = order[~in_band], np.isin(np.arange(columns.size), order[in_band])
        factor = BandCholesky(information, inside, columns.band)
        gram = information[order][:, order].toarray()
        overlap = factor.whiten(information[order].toarray())
        gram -= overlap @ overlap.T
    aliased = _dependent(gram, size[order])
    free[order[aliased]] = False
    notes = []
    for slot in columns.without_parameters().slots:
        if (
            isinstance(slot.part, Linear)
            and size[slot.columns.start] == 0
            and size[slot.intercept] > 0
        ):
            source, target = slot.owner
            text = (
                f"In {source} → {target}, {slot.part!r} is constant, so it is collinear with "
                "Intercept()."
            )
            notes.append(Note(text, Kind.UNIDENTIFIED))
        elif not in_band.any() or not sparse.issparse(information):
            notes.append(_collinear(slot, columns, gram, order, aliased))
    tiled = columns.spread([slot.part.is_discrete for slot in columns.slots])
    empty = free & plain & tiled & (switches == 0)
    return Identified(free & ~empty, empty, [note for note in notes if note])
