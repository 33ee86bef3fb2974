"""The vendor's Timeout, which its stream utilities make when they are imported."""

import functools
import time
from typing import Self

_BILLION = 10**9


@functools.total_ordering
class Timeout:
    """A span of time, or with `is_absolute` a moment."""

    def __init__(self, seconds: int = 0, nanoseconds: int = 0, is_absolute: bool = False) -> None:
        nanoseconds = -nanoseconds if seconds * nanoseconds < 0 else nanoseconds
        self._set(int(seconds) * _BILLION + int(nanoseconds), is_absolute)

    def _set(self, total: int, is_absolute: bool) -> Self:
        self._total, self._is_absolute = total, bool(is_absolute)
        return self

    @property
    def seconds(self) -> int:
        return abs(self._total) // _BILLION * (-1 if self._total < 0 else 1)

    @property
    def nanoseconds(self) -> int:
        return self._total - self.seconds * _BILLION

    @property
    def is_absolute(self) -> bool:
        return self._is_absolute

    @classmethod
    def get_timeout(cls, interval: float) -> Self:
        return cls(0, round(interval * _BILLION))

    def set_timeout(self, interval: float) -> None:
        self._set(round(interval * _BILLION), False)

    def get_absolute(self) -> "Timeout":
        return Timeout(0, self._total + time.time_ns() * (not self._is_absolute), True)

    def get_relative(self) -> "Timeout":
        return Timeout(0, self._total - time.time_ns() * self._is_absolute)

    def get_milliseconds(self) -> int:
        return int(self.get_relative()._total / 10**6)

    def is_negative(self) -> bool:
        return self._total < 0

    def is_zero(self) -> bool:
        return self._total == 0

    def is_expired(self) -> bool:
        return self.get_relative()._total <= 0

    def compare(self, rhs: "Timeout") -> int:
        is_mixed = self._is_absolute != rhs._is_absolute
        left, right = (self.get_absolute(), rhs.get_absolute()) if is_mixed else (self, rhs)
        return (left._total > right._total) - (left._total < right._total)

    def __add__(self, rhs: "Timeout") -> "Timeout":
        return Timeout(0, self._total + rhs._total, self._is_absolute or rhs._is_absolute)

    def __sub__(self, rhs: "Timeout") -> "Timeout":
        return Timeout(0, self._total - rhs._total, self._is_absolute and not rhs._is_absolute)

    def __eq__(self, rhs: object) -> bool:
        return isinstance(rhs, Timeout) and self.compare(rhs) == 0

    def __lt__(self, rhs: "Timeout") -> bool:
        return self.compare(rhs) < 0

    def __str__(self) -> str:
        prefix = "@" * self._is_absolute + "-" * self.is_negative()
        return f"{prefix}{abs(self.seconds)}.{abs(self.nanoseconds):09d}"


for _name, _clock in {
    "current_time": time.time_ns,
    "high_resolution_time": time.perf_counter_ns,
    "thread_cpu_time": time.thread_time_ns,
    "process_cpu_time": time.process_time_ns,
}.items():
    _get = functools.partial(lambda clock: Timeout(0, clock(), True), _clock)
    setattr(Timeout, f"get_{_name}", staticmethod(_get))
    setattr(Timeout, f"set_{_name}", (lambda clock: lambda self: self._set(clock(), True))(_clock))
