"""Words for what happened to the frames."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby

_MOST_REASONS = 4  # in one line of a message
_MOST_RUNS, _MOST_NAMES = 6, 3  # of frames and of files, for each reason


def describe_dropped(dropped: Mapping[int, str]) -> list[str]:
    """One line for each run of consecutive frames that share a reason."""
    return [f"{_frames([run])} ({reason})" for run, reason in _runs(dropped)]


def summarise_dropped(dropped: Mapping[int, str], names: Mapping[int, str]) -> str:
    """One line, with the reasons that account for most frames. A file's reason starts with its name."""
    bare = {index: reason.removeprefix(f"{names[index]}: ") for index, reason in dropped.items() if index in names}
    runs = defaultdict(list)
    for run, reason in _runs({**dropped, **bare}):
        runs[reason].append(run)

    def explain(reason: str) -> str:
        files = [names[index] for run in runs[reason] for index in run if index in names]
        return f"{_frames(runs[reason])} ({_some(files, _MOST_NAMES) + ': ' if files else ''}{reason})"

    commonest = sorted(runs, key=lambda reason: -sum(map(len, runs[reason])))[:_MOST_REASONS]
    line = "; ".join(explain(reason) for reason in runs if reason in commonest)
    return line + ("; ..." if len(runs) > _MOST_REASONS else "")


def _runs(dropped: Mapping[int, str]) -> Iterator[tuple[range, str]]:
    for (_, reason), run in groupby(enumerate(sorted(dropped)), lambda item: (item[1] - item[0], dropped[item[1]])):
        indices = [index for _, index in run]
        yield range(indices[0], indices[-1] + 1), reason


def _frames(runs: list[range]) -> str:
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ("frames " if sum(map(len, runs)) > 1 else "frame ") + _some(spans, _MOST_RUNS)


def _some(items: list[str], most: int) -> str:
    return ", ".join(items[:most] + ["..."] * (len(items) > most))
