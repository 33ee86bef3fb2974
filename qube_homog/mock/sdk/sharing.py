"""Memory and locks that a script shares with its child processes."""

import mmap
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")

if sys.platform == "win32":
    import msvcrt

    _TAKEN = (OSError,)

    def _lock(descriptor: int, wanted: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if wanted else msvcrt.LK_UNLCK, 1)

    def shared_memory(folder: Path, size: int) -> mmap.mmap:
        return mmap.mmap(-1, size, folder.name)  # a mapped file could not be deleted

else:
    import fcntl

    _TAKEN = (BlockingIOError, PermissionError)

    def _lock(descriptor: int, wanted: bool) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if wanted else fcntl.LOCK_UN)

    def shared_memory(folder: Path, size: int) -> mmap.mmap:
        with (folder / "memory").open("a+b") as file:
            file.truncate(size)
            return mmap.mmap(file.fileno(), size)


class FileLock:
    """Held by one process at a time, and free again when that process dies."""

    def __init__(self, path: Path) -> None:
        self._descriptor: int | None = os.open(path, os.O_RDWR | os.O_CREAT)
        self._holder = 0  # a forked child does not inherit the lock

    @property
    def is_ours(self) -> bool:
        return self._holder == os.getpid()

    def take(self) -> bool:
        if self._descriptor is not None and not self.is_ours:
            try:
                _lock(self._descriptor, True)
            except _TAKEN:
                return False
            self._holder = os.getpid()
        return True

    def release(self) -> None:
        if self._descriptor is not None and self.is_ours:
            self._holder = 0
            _lock(self._descriptor, False)

    def is_held_elsewhere(self) -> bool:
        if self.is_ours:
            return False
        was_free = self.take()
        self.release()
        return not was_free

    def close(self) -> None:
        self.release()
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


class Turns:
    """Lets one thread of one process act at a time."""

    def __init__(self, path: Path) -> None:
        self._file, self._threads, self._process = FileLock(path), threading.RLock(), os.getpid()

    def run(self, action: Callable[..., Result], *arguments: Any) -> Result:
        # No context manager: a Ctrl-C in its Python code would leave the lock held.
        if self._process != os.getpid():  # forked, perhaps while another thread had its turn
            self._threads, self._process = threading.RLock(), os.getpid()
        with self._threads:
            if self._file.is_ours:
                return action(*arguments)
            try:
                while not self._file.take():
                    time.sleep(2e-5)
                return action(*arguments)
            finally:
                self._file.release()

    def close(self) -> None:
        with self._threads:
            self._file.close()
