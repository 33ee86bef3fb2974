"""The thread on which a controller with a rate of its own runs, beside a real-time loop."""

import threading

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, sleep_until, system_clock
from qube_homog._base.jit import kernel, precompile
from qube_homog._base.native import load_shared, store_shared
from qube_homog.parts.laws.function import LONGEST_LATENESS, Calls, invoke
from qube_homog.runtime.signals import give_a_spare_stack
from qube_homog.runtime.user_function import UserFunction

_POLL = 2e-4  # s


@kernel
def serve(calls: Calls, in_users_code: Array, clock: Clock) -> None:
    served = 0
    while not load_shared(calls.is_closed):
        if load_shared(calls.handed_over) == served:
            sleep_until(clock, now(clock) + _POLL)
        else:
            served += 1
            store_shared(in_users_code, 1)
            invoke(calls)
            store_shared(in_users_code, 0)


class Worker:
    """It keeps a normal priority, so that it can never hold up the loop."""

    def __init__(self, user: UserFunction, calls: Calls, in_users_code: Array) -> None:
        self._user, self._arguments = user, (calls, in_users_code)
        self._calls, self._period = calls, float(calls.period)
        self._thread = threading.Thread(target=self._serve, name="controller", daemon=True)
        precompile(serve, *self._arguments, system_clock())

    def _serve(self) -> None:
        give_a_spare_stack()
        serve(*self._arguments, system_clock())

    def start(self) -> None:
        self._thread.start()

    def finish(self) -> None:
        self._calls.is_closed[0] = 1
        self._thread.join(self._period + LONGEST_LATENESS)
        if self._thread.is_alive():
            self._user.give_up_on(self._thread, "it is still running")
