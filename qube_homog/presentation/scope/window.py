"""The scope's window. Run as a module, it follows a live run and sends commands on stdout."""

import itertools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from qube_homog._base.arrays import Array
from qube_homog.core.modes import SWITCHABLE, Feedback, Mode
from qube_homog.logs.excerpt import module_of
from qube_homog.logs.own import read_samples, run_folder, span_of
from qube_homog.plants.choosing import as_module
from qube_homog.plants.module import Module
from qube_homog.presentation import figures, geometry
from qube_homog.presentation.status import mode_name
from qube_homog.runtime.folder import SAMPLES

SPAN = 8.0  # s on screen
_HELD = 44.0  # s ahead of it
_MOST_BYTES_A_FRAME = 1_000_000  # a little more than SPAN takes


class LiveFeed:
    """Follows samples.csv, and skips ahead if it has fallen behind."""

    def __init__(self, folder: Path) -> None:
        self._stream = (folder / SAMPLES).open("rb")
        self._names = self._stream.readline().decode().strip().split(",")
        self._rows = np.empty((0, len(self._names)))
        self._partial = b""
        self.module = module_of(self._names) or as_module()

    def latest(self) -> dict[str, Array]:
        position = self._stream.tell()
        start = max(position, self._stream.seek(0, 2) - _MOST_BYTES_A_FRAME)
        self._stream.seek(start)
        *lines, self._partial = (self._partial + self._stream.read()).split(b"\n")
        if lines := lines[start > position :]:
            rows = np.concatenate([self._rows, np.loadtxt(lines, delimiter=",", ndmin=2)])
            self._rows = rows[rows[:, 0] > rows[-1, 0] - SPAN]
        return dict(zip(self._names, self._rows.T, strict=True))


class Recording:
    """A finished run of any length, of which it holds a minute."""

    def __init__(self, run: Path) -> None:
        self._path = run_folder(run) / SAMPLES if run.is_dir() else run
        self.length = span_of(self._path)[1]
        self._hold(0.0)
        self.module = module_of(list(self._columns)) or as_module()

    def _hold(self, time: float) -> None:
        self._held = time - 2 * SPAN, time + _HELD
        self._columns = read_samples(self._path, *self._held)

    def until(self, time: float) -> dict[str, Array]:
        if not self._held[0] + SPAN <= time <= self._held[1]:
            self._hold(min(time, self.length))
        first, last = np.searchsorted(self._columns["time"], [time - SPAN, time], "right")
        return {name: column[first:last] for name, column in self._columns.items()}


_FRAME_MS = 50


class Scope:
    """The plots and the drawing. Subclasses add controls and supply the rows."""

    def __init__(self, title: str, module: Module) -> None:
        self.module = module
        self.application = pg.mkQApp("qube-homog")
        pg.setConfigOptions(background="w", foreground="k")
        self.window = QtWidgets.QWidget()
        self.window.setWindowTitle(title)
        self.window.resize(1100, 720)
        self.status = QtWidgets.QLabel("Waiting for samples")
        self.controls = QtWidgets.QHBoxLayout()
        canvas = pg.GraphicsLayoutWidget()
        layout = QtWidgets.QVBoxLayout(self.window)
        layout.addLayout(self.controls)
        layout.addWidget(canvas)
        layout.addWidget(self.status)

        self.plots, self.curves = [], {}
        labels = {name: figures.label_of(module, name) for name in (*module.traces, "norm")}
        for row, (name, label) in enumerate((labels | {"period": "period (ms)"}).items()):
            colour = figures.SIGNAL_COLOURS.get(name, figures.GREY)
            plot = canvas.addPlot(row, 0)
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(64)
            plot.getAxis("left").enableAutoSIPrefix(False)
            plot.showGrid(True, True, 0.15)
            self.curves[name] = plot.plot(pen=colour, connect="finite")
            self.plots.append(plot)
        self.plots[-1].setLabel("bottom", "time (s)")
        self.curves["reference"] = self.plots[0].plot(
            pen=pg.mkPen("k", style=QtCore.Qt.PenStyle.DashLine)
        )

        drawing = canvas.addPlot(0, 1, len(self.plots), 1)
        canvas.ci.layout.setColumnStretchFactor(0, 5)
        canvas.ci.layout.setColumnStretchFactor(1, 2)
        for side in ("left", "bottom"):
            drawing.hideAxis(side)
        drawing.setAspectLocked()
        drawing.setRange(xRange=geometry.EXTENT[0], yRange=geometry.EXTENT[1])
        self.qube = QtWidgets.QGraphicsItemGroup()
        drawing.addItem(self.qube)

        self.timer = QtCore.QTimer()
        self.timer.timeout.connect(self.refresh)

    def refresh(self) -> None:
        raise NotImplementedError

    def _draw_qube(self, *angles: float) -> None:
        faces = geometry.polygons(*angles)
        while len(self.qube.childItems()) < len(faces):
            QtWidgets.QGraphicsPolygonItem(self.qube).setPen(pg.mkPen(None))
        for item, face in itertools.zip_longest(self.qube.childItems(), faces):
            item.setVisible(face is not None)
            if face is not None:
                item.setPolygon(QtGui.QPolygonF([QtCore.QPointF(*corner) for corner in face[0]]))
                item.setBrush(pg.mkBrush(face[1]))

    def show_rows(self, rows: dict[str, Array]) -> None:
        t = rows["time"]
        if len(t) < 2:
            return
        period = 1e3 * np.diff(rows.get("host_time", t), prepend=np.nan)
        values = {
            **rows,
            **{name: figures.trace(self.module, name, rows)[1] for name in self.module.angles},
            "norm": np.where(rows["mode"] == Mode.BALANCE, rows["norm"], np.nan),
            "period": period.round(4),
        }
        for name, curve in self.curves.items():
            curve.setData(t, values[name]) if np.isfinite(values[name]).any() else curve.clear()
        for plot in self.plots:
            plot.setXRange(max(t[-1] - SPAN, 0), max(t[-1], SPAN), padding=0)
        self._draw_qube(*(rows[name][-1] for name in self.module.angles))
        timing = "simulated time"
        if "compute_time" in rows:
            timing = (
                f"worst period {np.nanmax(period):.2f} ms   worst computing time "
                f"{1e6 * rows['compute_time'].max():.0f} µs"
            )
        mode, feedback = Mode(int(rows["mode"][-1])), Feedback(int(rows["controller"][-1]))
        law = "" if mode == Mode.EXCITE else feedback.name.lower()
        self.status.setText(f"{t[-1]:.1f} s   {mode_name(mode, self.module)}   {law}   {timing}")

    def run(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop would swallow Python's handler
        self.window.show()
        self.timer.start(_FRAME_MS)
        pg.exec()


class LiveScope(Scope):
    """Follows a run, and sends it commands."""

    def __init__(self, folder: Path, send: Callable[[str], None]) -> None:
        self._feed = LiveFeed(folder)
        super().__init__(f"qube-homog: {folder.name}", self._feed.module)
        self.stop = QtWidgets.QPushButton("Stop the motor")
        self.stop.setStyleSheet(
            f"background: {figures.RED}; color: white; font-weight: bold; padding: 6px 24px"
        )
        self.stop.clicked.connect(lambda: send("stop"))
        self.controller = QtWidgets.QComboBox()
        self.controller.addItems([feedback.name.lower() for feedback in SWITCHABLE])
        self.controller.textActivated.connect(lambda name: send(f"controller {name}"))
        self.reference = QtWidgets.QDoubleSpinBox(
            minimum=-self.module.limits.angle,
            maximum=self.module.limits.angle,
            singleStep=0.05,
            suffix=" rad",
            keyboardTracking=False,
        )
        self.reference.valueChanged.connect(lambda angle: send(f"reference {angle}"))
        self.controls.addWidget(self.stop)
        self.controls.addStretch()
        for label, widget in (
            ("Controller", self.controller),
            (f"{self.module.part.capitalize()} reference offset", self.reference),
        ):
            self.controls.addWidget(QtWidgets.QLabel(label))
            self.controls.addWidget(widget)

    def refresh(self) -> None:
        rows = self._feed.latest()
        self.show_rows(rows)
        for widget in (self.controller, self.reference):  # in open loop, neither acts
            widget.setEnabled(not (rows["mode"][-1:] == Mode.EXCITE).any())
        if len(rows["time"]) and not self.controller.hasFocus():
            name = Feedback(int(rows["controller"][-1])).name.lower()
            if self.controller.findText(name) < 0:  # the user's own gain or function
                self.controller.addItem(name)
            self.controller.setCurrentText(name)


class ReplayScope(Scope):
    """Plays a finished run at its own speed."""

    def __init__(self, run: Path) -> None:
        self._recording = Recording(run)
        super().__init__(f"qube-homog replay: {run.name}", self._recording.module)
        self.pause = QtWidgets.QPushButton("Pause", checkable=True)
        self.position: Any = QtWidgets.QSlider(QtCore.Qt.Orientation.Horizontal)
        self.position.setRange(0, round(1e3 * self._recording.length))
        self.controls.addWidget(self.pause)
        self.controls.addWidget(self.position)
        self._last_frame = time.monotonic()

    def refresh(self) -> None:
        before, self._last_frame = self._last_frame, time.monotonic()
        if not (self.pause.isChecked() or self.position.isSliderDown()):
            self.position.setValue(self.position.value() + round(1e3 * (self._last_frame - before)))
        self.show_rows(self._recording.until(self.position.value() / 1e3))


def _exit_with_the_run() -> None:
    sys.stdin.read()  # the pipe closes however the run ends
    os._exit(0)


if __name__ == "__main__":
    live = LiveScope(Path(sys.argv[1]), lambda line: print(line, flush=True))
    # Not before the imports: on Windows a read of stdin can deadlock the loading of a DLL.
    threading.Thread(target=_exit_with_the_run, daemon=True).start()
    live.run()
