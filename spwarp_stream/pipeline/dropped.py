"""Words for what happened to the frames."""

from collections.abc import Mapping
from itertools import groupby


def describe_dropped(dropped: Mapping[int, str]) -> list[str]:
    """One line for each run of consecutive frames that share a reason."""
    lines = []
    for (_, reason), run in groupby(enumerate(sorted(dropped)), lambda item: (item[1] - item[0], dropped[item[1]])):
        indices = [index for _, index in run]
        which = f"frame {indices[0]}" if len(indices) == 1 else f"frames {indices[0]}-{indices[-1]}"
        lines.append(f"{which} ({reason})")
    return lines
