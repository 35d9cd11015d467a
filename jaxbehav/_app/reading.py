"""The command's options for reading files, as the readers take them."""

from argparse import Namespace
from typing import Any

TEXT_OPTIONS = ("format", "columns", "time_unit", "time_format", "decimal")
POINT_OPTIONS = (
    "keypoint",
    "keep_keypoints",
    "min_confidence",
    "points",
    "projection",
    "common_clock",
)
LABEL_RULES = ("unlabeled", "overlaps", "ignore", "start", "end", "inclusive_end")


def options_given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def reading_options(args: Namespace) -> dict[str, Any]:
    return options_given(args, (*TEXT_OPTIONS, *POINT_OPTIONS, "fps", "encoding"))


def label_rules(args: Namespace) -> dict[str, Any]:
    rules = options_given(args, LABEL_RULES)
    if rules.get("unlabeled", "").lower() == "none":
        rules["unlabeled"] = None
    if rules.get("overlaps", "latest") not in ("latest", "unknown", "combine"):
        rules["overlaps"] = [name.strip() for name in rules["overlaps"].split(",")]
    return rules
