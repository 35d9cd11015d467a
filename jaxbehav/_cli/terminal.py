"""Lines for the terminal."""

import sys
from typing import TextIO


def say(text: str, stream: TextIO) -> None:
    """Names from a file must neither command the terminal nor break one that lacks a letter."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = stream.encoding or "utf-8"
    if "utf" not in encoding.lower():
        text = text.replace("→", "->").replace("−", "-")
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def announce(step: str) -> None:
    say(f"{step}...", sys.stderr)
