"""Lists and numbers as the report writes them."""

from collections.abc import Sequence

import numpy as np


def joined(words: Sequence[str], last: str = "and") -> str:
    if len(words) > 1 and any("," in word for word in words):
        return f"{'; '.join(words[:-1])}; {last} {words[-1]}"
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def figure(value: float) -> str:
    """Two significant figures, or as many as keep a ratio from reading as 1."""
    if not np.isfinite(value):
        return "∞"
    rounded = (float(f"{value:.{digits}g}") for digits in range(2, 6))
    return f"{next((r for r in rounded if r != 1), 1):,g}".replace("-", "−")
