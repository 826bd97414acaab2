"""One panorama for each of many inputs, on local processes or a Dask cluster."""

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any, Literal, NamedTuple, Unpack

from .errors import OutputError, StitchError, collected_warnings
from .options import Keywords, Options, Saving, require
from .runtime.limits import usable_cores
from .runtime.progress import check_progress, reporting
from .runtime.types import AnyPath

_CONNECT_SECONDS = 15  # long enough for a scheduler that is still starting


@dataclass(frozen=True)
class BatchResult:
    """What became of one input of `stitch_many`, which has an example.

    Attributes
    ----------
    source : str
        The input's name.
    output : Path
        Where its picture is, or would be.
    status : {"done", "skipped", "failed"}
        "skipped" means that the output was there already.
    message : str
        The error, or any warnings.
    seconds : float
        The time that it took.
    """

    source: str
    output: Path
    status: Literal["done", "skipped", "failed"]
    message: str = ""
    seconds: float = 0.0


class _Work(NamedTuple):
    """What is done with each input."""

    options: Keywords
    saving: Saving


def stitch_many(
    sources: Iterable[AnyPath],
    folder: AnyPath,
    *,
    suffix: str = ".jpg",
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[BatchResult], object] | bool | None = None,
    quality: int | None = None,
    metadata: bool = False,
    layers: bool = False,
    **options: Unpack[Keywords],
) -> list[BatchResult]:
    """Make one panorama for each of many inputs. A failure does not stop the rest.

    Parameters
    ----------
    sources : iterable of paths
        Videos, folders of photos or of videos, or patterns that match them.
    folder : path
        Gets one file per input, named after it. An input whose file exists is skipped; if that
        file was made from another input, the name gets a number.
    suffix : {".jpg", ".png", ".webp", ".tif", ".html"}
        The files' extension, and so their format.
    jobs : int, optional
        Local processes; one per core by default.
    scheduler : str, optional
        The address of a Dask cluster to use instead. Its workers must see the same files.
    progress : True or callable, optional
        Show a bar, or call this with each `BatchResult` as it comes.
    quality, metadata, layers
        As for `Panorama.save`.
    **options
        As for `stitch`.

    Returns
    -------
    list of BatchResult
        In the order of the sources.

    Raises
    ------
    OptionError, OutputError
        Before any work: an option is wrong, or the folder cannot be written.
    StitchError
        The scheduler does not answer.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> [(result.output.name, result.status) for result in sp.stitch_many(["sample_data/photos"], "pictures")]
    [('photos.jpg', 'done')]
    """
    from .io.output import check_output, check_saving

    Options.parse(options)
    work = _Work(options, Saving(quality, metadata, layers))
    check_progress(progress)
    require(jobs is None or (isinstance(jobs, int) and jobs > 0), "jobs", jobs, "a whole number from 1 up")
    names = _expanded([sources] if isinstance(sources, str | os.PathLike) else sources, folder)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{folder}: cannot be made a folder ({error.strerror})") from None
    check_output(Path(folder, "panorama" + suffix))
    check_saving(Path(folder, "panorama" + suffix), work.saving)
    # A task is its own result if its process dies.
    tasks = [
        BatchResult(name, output, "failed", f"{name}: its process died")
        for name, output in zip(names, _outputs(names, Path(folder).absolute(), suffix), strict=True)
    ]
    results: dict[Path, BatchResult] = {}
    with reporting(progress, len(tasks), "input") as report, closing(_run(tasks, work, jobs, scheduler)) as run:
        for result in run:
            results[result.output] = result
            if report:
                report(result)
    return [results[task.output] for task in tasks]


def _run(
    tasks: list[BatchResult], work: _Work, jobs: int | None, scheduler: str | None
) -> Generator[BatchResult, None, None]:
    waiting = []
    for task in tasks:
        if task.output.exists():
            yield replace(task, status="skipped", message="")
        else:
            waiting.append(task)
    for name in ("mask", "positions"):
        if isinstance(path := work.options.get(name), str | os.PathLike) and (name, path) != ("positions", "gps"):
            work.options[name] = os.path.abspath(path)
    if waiting:
        yield from _on_cluster(waiting, work, scheduler) if scheduler else _on_processes(waiting, work, jobs)


def _expanded(sources: Iterable[AnyPath], folder: AnyPath) -> list[str]:
    """A name for each panorama that is to be made."""
    from .io.listing import matches, without_companions

    found: list[AnyPath] = []
    for source in sources:
        try:
            found += matches(source) or [source]
        except StitchError:
            found.append(source)  # it fails again in its turn, and is reported with the rest
    names: dict[str, str] = {}
    for source in without_companions(found):
        for name in _folders_inputs(source, folder) if os.path.isdir(source) else [source]:
            names.setdefault(os.path.abspath(name), os.fspath(name))
    return list(names.values())


def _folders_inputs(source: AnyPath, outputs: AnyPath) -> Sequence[AnyPath]:
    """A folder of photos is one input, and a folder of clips one for each. An earlier run's output is none."""
    from .io.listing import expand, is_video
    from .io.stills import is_own_output

    try:
        files = expand(source, many_videos=True)
    except StitchError:
        return [source]
    if os.path.realpath(source) == os.path.realpath(outputs) and is_own_output(files[0]):
        return []
    return files if len(files) > 1 and is_video(files[0]) else [source]


def _outputs(names: list[str], folder: Path, suffix: str) -> list[Path]:
    """For each input, the first name that is not another input's, in this batch or an earlier one."""
    from .io.naming import input_digest, numbered_stems, origin_of

    stems = _stems(names)
    taken, outputs = {stem.casefold() for stem in stems}, []
    for name, own_stem in zip(names, stems, strict=True):
        for stem in numbered_stems(own_stem):
            if stem == own_stem or stem.casefold() not in taken:
                origin = origin_of(folder / (stem + suffix))
                if origin is None or input_digest([name]) in (origin, None):
                    break
        taken.add(stem.casefold())
        outputs.append(folder / (stem + suffix))
    return outputs


def _stems(names: list[str]) -> list[str]:
    """Each input's own name, with as much of its path as it takes to tell it from the others."""
    paths = [Path(os.path.abspath(name)) for name in names]
    stems = [path.name if path.is_dir() else path.stem for path in paths]
    for depth in range(1, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(stem.casefold() for stem in stems)
        stems = [
            "-".join(path.parts[1:][-depth:]) if counts[stem.casefold()] > 1 else stem
            for path, stem in zip(paths, stems, strict=True)
        ]
    if len(set(stems)) < len(stems):
        raise OutputError(f"two inputs would both be saved as {Counter(stems).most_common(1)[0][0]}; rename one")
    return stems


def _located(task: BatchResult) -> str:
    """Workers have their own current folder."""
    return os.path.abspath(task.source) if os.path.exists(task.source) or task.source == "-" else task.source


def _stitch_one(task: BatchResult, source: str, work: _Work) -> BatchResult:
    from .api import stitch
    from .io.naming import input_digest

    started = perf_counter()
    try:
        with collected_warnings() as notes:
            stitch(source, **work.options)._save(task.output, input_digest([source]), work.saving)
    except Exception as error:  # no input may take the rest of the batch with it
        message = str(error) if isinstance(error, StitchError) else f"{source}: {type(error).__name__}: {error}"
        return replace(task, message=message, seconds=perf_counter() - started)
    return replace(task, status="done", message="; ".join(notes), seconds=perf_counter() - started)


def _on_processes(tasks: list[BatchResult], work: _Work, jobs: int | None) -> Iterator[BatchResult]:
    # loky needs no __main__ guard. One executor per job, so that a crash fails only its own input.
    from loky import ProcessPoolExecutor

    from .io.atomic import remove_partial_files

    count = min(jobs or usable_cores(), len(tasks))
    threads = work.options.get("threads") or max(usable_cores() // count, 1)
    work = work._replace(options=work.options | {"threads": threads})
    idle = [ProcessPoolExecutor(1) for _ in range(count)]
    busy: dict[Any, tuple[Any, BatchResult]] = {}
    waiting = tasks[::-1]
    try:
        while waiting or busy:
            while waiting and idle:
                executor, task = idle.pop(), waiting.pop()
                busy[executor.submit(_stitch_one, task, _located(task), work)] = executor, task
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                executor, task = busy.pop(future)
                broken = isinstance(future.exception(), BrokenExecutor)
                if broken:
                    remove_partial_files(task.output)
                idle.append(ProcessPoolExecutor(1) if broken else executor)
                yield task if broken else future.result()
    finally:
        for executor in idle:
            executor.shutdown()
        for executor, task in busy.values():
            executor.shutdown(kill_workers=True)
            remove_partial_files(task.output)


def _on_cluster(tasks: list[BatchResult], work: _Work, scheduler: str) -> Iterator[BatchResult]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise StitchError('a scheduler needs an extra: pip install "spwarp-stream[dask]"') from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StitchError(f"{scheduler}: no Dask scheduler answers there ({error})") from None
    with client:
        # The scheduler gives a lost worker's inputs to another.
        futures = {client.submit(_stitch_one, task, _located(task), work, pure=False): task for task in tasks}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield replace(futures[future], message=f"{futures[future].source}: {type(error).__name__}: {error}")
