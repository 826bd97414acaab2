"""Words for what happened to the frames."""

from collections import defaultdict
from collections.abc import Mapping

from .input_log import InputLog

_MOST_REASONS = 4  # in one line of a message


def describe_dropped(dropped: Mapping[int, str], log: InputLog) -> list[str]:
    """A line for each reason, with the frames that it accounts for, in input order."""
    return [line for line, _ in _by_reason(dropped, log)]


def summarise_dropped(dropped: Mapping[int, str], log: InputLog) -> str:
    """One line, with the reasons that account for most frames."""
    counts = dict(_by_reason(dropped, log))
    commonest = sorted(counts, key=lambda line: -counts[line])[:_MOST_REASONS]
    return "; ".join([line for line in counts if line in commonest] + ["..."] * (len(counts) > _MOST_REASONS))


def _by_reason(dropped: Mapping[int, str], log: InputLog) -> list[tuple[str, int]]:
    """Each line with its number of frames. A file's reason starts with its name."""
    frames = defaultdict(list)
    for index in sorted(dropped):
        frames[dropped[index].removeprefix(f"{log.names.get(index)}: ")].append(index)
    return [
        (f"{log.describe_all(own)} ({reason})" if own[0] in log.shapes else reason, len(own))
        for reason, own in frames.items()
    ]
