"""The exports of collars and tags, as rows of the table of programs."""

from .programs import Program

# The first word is the name for `format=`.
COLLARS: dict[str, Program] = {}
