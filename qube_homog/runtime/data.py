"""A finished run as data."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError, spelled
from qube_homog.plants.choosing import as_module
from qube_homog.runtime.columns import Columns


class RunData:
    """A run's record, and its log. A long log is read from its folder only when it is asked for."""

    def __init__(
        self,
        record: dict[str, Any],
        folder: Path | None,
        load: Callable[[], Columns],
        outline: Columns | None = None,
        tail: Columns | None = None,
        *,
        overview: Callable[[], tuple[Columns, Columns]] | None = None,
    ) -> None:
        if outline and tail:
            self._overview = outline, tail
        self.record, self.folder = record, folder
        self._load, self._load_overview = load, overview

    @cached_property
    def columns(self) -> Columns:
        """Every column of the log, by name."""
        return self._load()

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_load_overview": None}
        try:
            return state | {"columns": self.columns, "_load": None}
        except InputError:  # it is too long, and stays on disk
            return state | {"_overview": self._overview}

    @cached_property
    def _overview(self) -> tuple[Columns, Columns]:
        """Columns that draw like the whole run, and its end in full."""
        return self._load_overview() if self._load_overview else (self.columns, self.columns)

    def _states(self, names: list[str]) -> Array | None:
        logged = [self.columns[name] for name in names if name in self.columns]
        return np.column_stack(logged) if logged else None

    @property
    def module(self) -> str:
        """What was fitted: "pendulum" or "disc"."""
        return str(self.record["settings"].get("module", "pendulum"))

    @property
    def time(self) -> Array:
        """Seconds since the first sample, start-up included."""
        return self.columns["time"]

    @property
    def theta(self) -> Array:
        """The arm's angle as measured."""
        return self.columns["theta"]

    @property
    def alpha(self) -> Array:
        """The pendulum's angle as measured, 0 upright and wrapped to ±π."""
        if "alpha" not in as_module(self.module).angles:
            raise AttributeError(f"A run of the {self.module} has no alpha. Its angle is theta.")
        return self.columns["alpha"]

    @property
    def voltage(self) -> Array:
        return self.columns["voltage"]

    @property
    def disturbance(self) -> Array:
        settings = self.record["settings"]
        is_logged = settings.get("disturbance")
        if not is_logged and (
            settings.get("disturbance_amplitude") or settings.get("upset_voltage")
        ):
            raise AttributeError("An earlier release made this run, and logged no disturbance.")
        return self.columns["disturbance"] if is_logged else np.zeros(len(self.time))

    @property
    def noise(self) -> Array:
        angles = as_module(self.module).angles
        if not self.record["settings"].get("noise"):
            return np.zeros((len(self.time), len(angles)))
        return np.column_stack([self.columns[f"{name}_noise"] for name in angles])

    @property
    def reference(self) -> Array:
        return self.columns["reference"]

    @property
    def norm(self) -> Array:
        return self.columns["norm"]

    @property
    def mode(self) -> Array:
        return self.columns["mode"]

    @property
    def estimated_state(self) -> Array | None:
        """(θ, α, θ′, α′) in each row, as the law saw it. A log of format version 1 has none."""
        return self._states(as_module(self.module).estimate_columns)

    @property
    def true_state(self) -> Array | None:
        """(θ, α, θ′, α′) in each row on the mock, and None on a device."""
        return self._states(as_module(self.module).truth_columns)

    @property
    def signals(self) -> Columns:
        """What your controller logged, by name. Each is 0 while it is not in charge."""
        names = self.record["settings"].get("signals", {})
        return {name: self.columns[column] for name, column in names.items()}

    @property
    def estimator(self) -> str:
        """What gave the controller its state: "kalman", "filter", "observer", "none" or yours."""
        settings = self.record["settings"]
        return str(settings.get("estimator_name") or settings["estimator"]["kind"])

    @property
    def response(self) -> dict[str, Any] | None:
        """The `settling_time`, `overshoot`, `peak_voltage` and `final_error` of a step or move."""
        return self.record.get("response")

    @property
    def controller(self) -> str:
        """The controller's name, with any that the scope switched to."""
        switches = self.record.get("events", {}).get("switches", [])
        names = [self.record["settings"]["controller"], *(each["controller"] for each in switches)]
        return ", then ".join(names)

    @property
    def ended(self) -> dict[str, Any]:
        """The `cause`, the `message` and the command's `exit_code`."""
        return dict(self.record["ended"])

    @property
    def events(self) -> dict[str, Any]:
        """`swing_up_start`, `upright_at`, `falls` and more."""
        return dict(self.record.get("events", {}))

    @property
    def steady(self) -> dict[str, Any] | None:
        """The peak, L² and RMS measures of the end, or None if it was not balancing by then."""
        return self.record.get("steady")

    @property
    def loop_bounds(self) -> dict[str, Any] | None:
        """The loop's proven bounds, and whether the run's end stayed `inside` them."""
        bounds = self.record.get("loop_bounds")
        return bounds and {name: value for name, value in bounds.items() if name != "outline"}

    @property
    def notices(self) -> list[str]:
        return list(map(spelled, self.record.get("notices", [])))

    @property
    def balanced(self) -> bool:
        """Whether the run completed under feedback, with any pendulum caught and never lost."""
        is_complete = self.ended.get("exit_code") == 0
        return is_complete and self.steady is not None and self.events["falls"] == 0

    def summary(self) -> dict[str, Any]:
        """Return what `qube-homog run --json` prints."""
        settings = self.record["settings"]
        return {
            "folder": self.folder,
            "backend": settings["backend"],
            "module": self.module,
            "controller": self.controller,
            "voltage": settings.get("voltage"),
            "estimator": self.estimator,
            **{
                key: settings.get(key)
                for key in ("swing_up", "disturbance", "noise", "voltage_limit")
            },
            "response": self.response,
            "simulated": self.record.get("simulated", settings["backend"] == "mock"),
            "plant": self.record.get("plant"),
            **{key: self.record.get(key) for key in ("ended", "events", "steady", "timing")},
            "loop_bounds": self.loop_bounds,
            "notices": self.notices,
        }
