"""A reader task: samples taken on the card's clock, and queued until the script asks."""

from collections import deque

from qube_homog.mock.qube import MockQube

ERROR_ON_OVERFLOW, OVERWRITE, DISCARD, WAIT, SYNCHRONIZED = range(5)


class ReaderTask:
    """`places` holds, for each kind of input, where its channels stand in a sample."""

    def __init__(self, qube: MockQube, depth: int, places: list[list[int]]) -> None:
        self.qube, self.depth, self.places = qube, depth, places
        self.mode = ERROR_ON_OVERFLOW
        self.queue: deque[list[float]] = deque()
        self.overflows = self._taken = self._total = 0
        self._start = self.period = 0.0

    def start(self, moment: float, frequency: float, total: int) -> None:
        self._start, self.period, self._total = moment, 1 / frequency, total
        self.overflows = self._taken = 0
        self.queue.clear()

    def stop(self) -> None:
        self._total = 0
        self.queue.clear()

    @property
    def is_sampling(self) -> bool:
        return self._taken < self._total

    @property
    def next_due(self) -> float:
        return self._start + (self._taken + 1) * self.period

    def catch_up(self, moment: float) -> None:
        while self._taken < self._total and (due := self.next_due) <= moment + 1e-9:
            sample = self.qube._read_at(due)
            self._taken += 1
            if len(self.queue) >= self.depth and self.mode < WAIT:
                self.overflows += 1
                if self.mode != OVERWRITE:
                    continue
                self.queue.popleft()
            self.queue.append(sample)
