"""Tasks: samples that are read or written on the card's clock, and queued in between."""

from collections import deque
from collections.abc import Callable
from typing import Any

from qube_homog.mock.sdk.shared_qube import Bench

ERROR_ON_OVERFLOW, OVERWRITE, DISCARD, WAIT, SYNCHRONIZED = range(5)


class Task:
    """`places` holds, for each kind of channel, those that the task reads or writes."""

    def __init__(self, bench: Bench, depth: int, places: list[list[int]]) -> None:
        self.bench, self.depth, self.places = bench, depth, places
        self.mode = ERROR_ON_OVERFLOW
        self.queue: deque[list[Any]] = deque()
        self.overflows = self._taken = self._total = 0
        self._start = self.period = 0.0

    def start(self, moment: float, frequency: float, total: int) -> None:
        self._start, self.period, self._total = moment, 1 / frequency, total
        self.overflows = self._taken = 0

    def stop(self) -> None:
        self._total = 0
        self.queue.clear()

    @property
    def is_sampling(self) -> bool:
        return self._taken < self._total

    @property
    def next_due(self) -> float:
        return self._start + (self._taken + 1) * self.period

    def take_turn(self) -> None:
        sample = self.bench.read_at(self.next_due)
        self._taken += 1
        self._handle(sample)

    def _handle(self, sample: list[float]) -> None:
        raise NotImplementedError


class Reader(Task):
    """Queues the inputs until the script asks."""

    def start(self, moment: float, frequency: float, total: int) -> None:
        super().start(moment, frequency, total)
        self.queue.clear()

    def _handle(self, sample: list[float]) -> None:
        if len(self.queue) >= self.depth and self.mode < WAIT:
            self.overflows += 1
            if self.mode != OVERWRITE:
                return
            self.queue.popleft()
        self.queue.append(sample)


class Writer(Task):
    """Writes what the script has queued. With nothing queued, the outputs stay as they are."""

    output: Callable[[list[list[int]], list[Any]], None]

    def _handle(self, sample: list[float]) -> None:
        if self.queue:
            self.output(self.places, self.queue.popleft())
        else:
            self.overflows += 1
