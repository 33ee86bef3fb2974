"""A running session in one line."""

from qube_homog.control.startup import LONGEST_WAIT
from qube_homog.control.state import Mode
from qube_homog.runtime.session import Session


def waiting_for_stillness(session: Session) -> bool:
    return bool(session.memory.mode == Mode.SETTLE and session.memory.startup.swinging)


def status_line(session: Session) -> str:
    memory = session.memory
    if waiting_for_stillness(session):
        return (
            f"Waiting for the pendulum to hang still: swing {memory.startup.swing:.0f} counts, "
            f"{memory.time - memory.mode_start:.0f} s of {LONGEST_WAIT:.0f}"
        )
    elapsed = memory.time - memory.task_start if memory.task_start else 0.0
    return (
        f"{elapsed:5.1f}/{session.settings.duration:g} s {Mode(memory.mode).name.lower():8} "
        f"arm {memory.theta:+.3f} pendulum {memory.alpha:+.3f} rad {memory.voltage:+5.2f} V "
        f"missed {session.loop.missed}"
    )
