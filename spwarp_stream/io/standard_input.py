"""A video that is piped in. It can be read only once, so its start is kept, probed, and passed on with the rest."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

from ..errors import InputError
from ..runtime.workers import patient_get
from .array_store import temporary_space
from .boxes import boxes
from .ffmpeg import input_arguments, run_ffmpeg
from .probe import PROBE_BYTES, VideoInfo, parse_description

DASH, NAME = "-", "standard input"
_CHUNK_BYTES, _CHUNKS_AHEAD = 1 << 18, 64  # 16 MB at most wait here; then the sender does
_FIRST_PROBE_BYTES = 1 << 16  # a fraction of a second of a camera's stream
_LAST_PROBE_BYTES = 1 << 25  # a stream that is joined midway has had a keyframe by then


def is_dash(source: Any) -> bool:
    return isinstance(source, str) and source == DASH


class StandardInput:
    """While it is open, the first Ctrl-C only ends it, since a camera never stops by itself."""

    def __init__(self) -> None:
        try:
            descriptor = sys.stdin.fileno()
        except (AttributeError, OSError, ValueError):  # there is none, or a notebook has replaced it
            descriptor = None
        if descriptor is None or os.isatty(descriptor):
            raise InputError(f"{NAME}: nothing is piped in")
        self.interrupted = self._ended = False
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # which a signal handler may use
        self._room = threading.Semaphore(_CHUNKS_AHEAD)
        self._head = bytearray()
        self._whole: IO[bytes] | None = None
        threading.Thread(target=self._receive, args=(descriptor,), daemon=True).start()
        self._swap_handler(signal.default_int_handler, self._interrupt)

    def probe(self) -> VideoInfo:
        wanted = _FIRST_PROBE_BYTES
        while True:
            while len(self._head) < wanted and (chunk := next(self._rest(), b"")):
                self._head += chunk
            if not self._head:
                raise InputError(f"{NAME}: nothing is piped in")
            head = bytes(self._head)
            if _index_comes_last(head):
                self._keep_whole()
            description = run_ffmpeg(self.arguments, self._whole or head).stderr
            is_last_try = len(head) < wanted or self._whole or wanted >= _LAST_PROBE_BYTES
            try:
                info = parse_description(description, head[:PROBE_BYTES], NAME)
                if info.is_decoded or is_last_try:  # an index alone does not tell the colours
                    return info
            except InputError:
                if is_last_try:
                    raise
            wanted = 2 * len(head)

    @property
    def arguments(self) -> list[str]:
        if self._whole:
            return input_arguments("fd")
        # Otherwise ffmpeg studies a camera's stream for seconds before it gives a frame.
        enough = str(max(len(self._head), _FIRST_PROBE_BYTES))
        return ["-formatprobesize", enough, "-probesize", enough, *input_arguments("pipe")]

    def for_ffmpeg(self) -> Any:
        """What to give the decoder as its own input. If that is a pipe, ``pass_on`` fills it."""
        if self._whole:
            os.lseek(self._whole.fileno(), 0, os.SEEK_SET)
        return self._whole or subprocess.PIPE

    def pass_on(self, pipe: IO[bytes]) -> None:
        def send() -> None:
            with contextlib.suppress(OSError), pipe:  # the decoder stops reading at ``end``
                for chunk in chain([bytes(self._head)], self._rest()):
                    pipe.write(chunk)
                    pipe.flush()

        threading.Thread(target=send, daemon=True).start()

    def close(self) -> None:
        self._end()
        self._room.release()
        if self._whole:
            self._whole.close()

    def _receive(self, descriptor: int) -> None:
        """Unbuffered, since a thread that waits inside ``sys.stdin`` would hold its lock at exit."""
        with contextlib.suppress(OSError):
            while not self._ended and (chunk := os.read(descriptor, _CHUNK_BYTES)):
                self._chunks.put(chunk)
                self._room.acquire()
        self._chunks.put(b"")

    def _rest(self) -> Iterator[bytes]:
        while chunk := patient_get(self._chunks):
            self._room.release()
            yield chunk
        self._chunks.put(b"")  # for whoever asks next

    def _keep_whole(self) -> None:
        with temporary_space():
            self._whole = tempfile.TemporaryFile()
            self._whole.writelines(chain([self._head], self._rest()))
            self._whole.seek(0)

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
        self._end()

    def _end(self) -> None:
        self._ended = True
        self._chunks.put(b"")
        self._swap_handler(self._interrupt, signal.default_int_handler)

    @staticmethod
    def _swap_handler(old: Any, new: Any) -> None:
        """A program that handles Ctrl-C itself keeps doing so."""
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) == old:
            signal.signal(signal.SIGINT, new)


def _index_comes_last(head: bytes) -> bool:
    """As in the MP4 and MOV files of most cameras, which cannot be decoded until they have arrived whole."""
    return next((name for name, _ in boxes(head) if name in (b"moov", b"mdat")), None) == b"mdat"
