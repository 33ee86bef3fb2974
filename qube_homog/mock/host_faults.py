"""The faults that strike the PC and not the Qube. They reach a run from outside."""

import errno
import io
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube
from qube_homog.parts.excitation import Excitation, pulse
from qube_homog.parts.startup import STARTUP_TIME


class FaultyLog(io.FileIO):
    """A log on a disk that fills up, or that hangs until the card stops, at a row's time."""

    def __init__(self, path: Path, faults: Sequence[Fault], card: SimulatedQube) -> None:
        super().__init__(path, "xb")
        self._onsets, self._card = {fault.kind: fault.time for fault in faults}, card

    def write(self, lines: Any) -> int:
        until = float(lines.splitlines()[-1].partition(b",")[0]) if self.tell() else -math.inf
        if until >= self._onsets.get(FaultKind.DISK_FULL, math.inf):
            raise OSError(errno.ENOSPC, "No space left on device")
        while (
            until >= self._onsets.get(FaultKind.SLOW_RECORDER, math.inf) and self._card.sampling[0]
        ):
            time.sleep(0.01)
        return super().write(lines)


def nan_disturbances(faults: Sequence[Fault]) -> list[Excitation]:
    """Counts are integers, so a NaN has to come in as a disturbance."""
    times = [fault.time - STARTUP_TIME for fault in faults if fault.kind == FaultKind.NAN]
    return [pulse(math.nan, math.inf, time) for time in times]
