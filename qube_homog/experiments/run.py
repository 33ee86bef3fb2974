"""One run from start to finish, with its summary and plot."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import optional
from qube_homog.control.state import Mode
from qube_homog.design.result import Design
from qube_homog.experiments.rig import Contender, Rig, contender
from qube_homog.mock.faults import FaultKind
from qube_homog.qube.defaults import runnable_design
from qube_homog.qube.design_file import design_document
from qube_homog.qube.parameters import FASTEST_LOOP
from qube_homog.qube.setup import QubeSetup
from qube_homog.runtime.folder import PLOT, finish_record
from qube_homog.runtime.measures import SETTLING_TIME, measure_columns
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.signals import SignalTrap

_CLOSE_UP = 4.0  # s


def _steady(session: Session) -> dict[str, Array] | None:
    """Return the end of the run, if it was balancing by then."""
    memory, tail = session.memory, session.recorder.digest.tail
    if memory.mode != Mode.BALANCE or not len(tail["time"]):
        return None
    balanced_for = tail["time"][-1] - memory.mode_start
    rows = tail["time"] >= memory.mode_start + min(SETTLING_TIME, balanced_for / 2)
    return {name: column[rows] for name, column in tail.items()} if rows.sum() > 100 else None


def _plot(session: Session, title: str, path: Path) -> None:
    from qube_homog.presentation import figures

    whole, tail = session.recorder.digest.outline, session.recorder.digest.tail
    last = {name: column[-round(_CLOSE_UP / session.period) :] for name, column in tail.items()}
    # Milliradians suit only a pendulum that is balancing.
    is_steady = len(last["time"]) > 0 and bool((last["mode"] == Mode.BALANCE).all())
    with figures.figure(path, (9, 6)) as canvas:
        canvas.suptitle(title)
        grid = canvas.subplots(4, 2, sharex="col", width_ratios=(3, 2))
        for axes, data, scale in (
            (grid[:, 0], whole, 1),
            (grid[:, 1], last, 1e3 if is_steady else 1),
        ):
            time, unit = data["time"], "rad" if scale == 1 else "mrad"
            balancing = data["mode"] == Mode.BALANCE
            axes[0].plot(time, scale * data["theta"], color=figures.BLUE)
            reference = np.where(balancing, scale * data["reference"], np.nan)
            axes[0].plot(time, reference, "--", color="black", linewidth=0.6, label="reference")
            axes[1].plot(time, scale * figures.broken_at_wraps(data["alpha"]), color=figures.RED)
            axes[2].plot(time, data["voltage"], color=figures.GREEN, linewidth=0.6)
            axes[3].plot(time, np.where(balancing, data["norm"], np.nan), color=figures.PURPLE)
            axes[3].axhline(1, color=figures.GREY, linestyle=":", label="invariant ellipsoid")
            axes[3].set(xlabel="time (s)", ylim=(0, None))
            labels = (f"arm θ ({unit})", f"pendulum α ({unit})", "voltage (V)", "homogeneous norm")
            for each, label in zip(axes, labels, strict=True):
                each.set_ylabel(label)
        grid[0, 0].set_title("whole run")
        grid[0, 1].set_title(f"last {_CLOSE_UP:g} s")
        grid[0, 0].legend(loc="upper right")
        grid[3, 0].legend(loc="upper right")


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A device and a design, on which any number of runs can be made."""

    rig: Rig
    design: Design
    setup: QubeSetup

    @classmethod
    def load(
        cls, rig: Rig, design: Path | None, calibration: Path | None, estimator: str | None = None
    ) -> Self:
        solved, setup = runnable_design(design, calibration)
        if estimator:
            changed = setup.estimator.model_copy(update={"kind": estimator})
            setup = setup.model_copy(update={"estimator": changed})
        return cls(rig, solved, setup)

    def contender(self, name: str) -> Contender:
        return contender(name, self.design, self.setup, self.rig.period)

    def prepare(self, entrant: Contender, settings: Settings, seed: int) -> Session:
        """Check and compile everything. No device is open yet."""
        fault = self.rig.fault
        settings = dataclasses.replace(settings, controller=entrant.feedback)
        device = self.rig.device(self.setup.calibration, seed, entrant.delay_margin)
        session = Session(device, entrant.constants, settings, fault)
        if not settings.home and (fault.kind == FaultKind.OFF_CENTRE or not self.rig.is_mock):
            session.notices.append(
                f"The arm may move {settings.arm_limit:g} rad from where it starts. "
                "Start it near its centre, or use --home."
            )
        if self.setup.loop_rate not in (FASTEST_LOOP, self.rig.loop_rate):
            session.notices.append(
                f"The design was made for {self.setup.loop_rate:g} Hz, and this loop runs at "
                f"{self.rig.loop_rate:g} Hz. --loop-rate sets that."
            )
        if fault.kind == FaultKind.NAN:  # counts are integers, so a NaN has to arise inside
            live = session.live_settings
            live.upset_voltage, live.upset_start, live.upset_length = np.nan, fault.time, np.inf
        session.context = {
            "settings": {
                "backend": self.rig.backend,
                "controller": entrant.name,
                "seed": seed if self.rig.is_mock else None,
                "fault": self.rig.fault_text,
                "estimator": self.setup.estimator,
            },
            "delay_margin": entrant.delay_margin,
            "design": design_document(self.design),
            "calibration": self.setup.calibration,
        }
        return session


def run_and_plot(session: Session, folder: Path, watchers: Sequence[Watcher]) -> dict[str, Any]:
    """Run a prepared session, and return what the user is told about it."""
    with SignalTrap() as trap:
        session.run(folder, trap, watchers)
        record, steady = session.record, _steady(session)
        record["steady"] = steady and {"window": steady["time"][[0, -1]], **measure_columns(steady)}
        settings = record["settings"]
        where = "simulated Qube" if settings["backend"] == "mock" else record["board"].type
        what = "calibration experiment" if settings["task"] == "excite" else settings["controller"]
        label = f"{what} controller" if settings["task"] == "balance" else what
        if session.device.lockstep:
            where = f"virtual twin of a {where}"
        with optional("The plot", session.notices):
            _plot(session, f"{label.capitalize()}, {where}", folder / PLOT)
        with optional("Adding the steady-state figures to run.json", session.notices):
            finish_record(folder, record)
    shown = ("ended", "events", "steady", "timing", "notices")
    return {
        "folder": folder,
        "backend": settings["backend"],
        "controller": settings["controller"],
        **{key: record[key] for key in shown},
    }
