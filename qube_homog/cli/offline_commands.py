"""Commands that touch no device."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from qube_homog._base.files import require_writable, unused
from qube_homog.cli import options as o
from qube_homog.cli import output
from qube_homog.presentation import design_report
from qube_homog.presentation import offline_reports as reports
from qube_homog.presentation.text import files


def design(
    spec: Annotated[
        Path | None,
        Argument(
            metavar="[SPEC.toml]",
            help="A file that describes the design. Leave it out to get the Qube's default design.",
            show_default=False,
        ),
    ] = None,
    module: o.Module = "pendulum",
    calibration: o.Calibration = None,
    out: o.OutDesign = None,
    as_json: o.Json = False,
) -> None:
    """Design and certify a controller for any plant."""
    from qube_homog.plants.choosing import as_module
    from qube_homog.plants.design_file import save_design
    from qube_homog.plants.design_report import describe_design
    from qube_homog.plants.spec import design_from_file

    out = out or unused(Path("design.json"))
    require_writable(out, spec, calibration)
    solved, sample_period = design_from_file(spec, calibration, as_module(module))
    result = {**describe_design(solved, sample_period), "file": out}
    save_design(solved, out)
    output.show(result, as_json, design_report.design)


def tune(
    calibration: o.Calibration = None,
    voltage_budget: Annotated[
        float,
        Option(metavar="RATIO", help="RMS voltage allowed at rest, as a multiple of the vendor's."),
    ] = 1.0,
    generations: Annotated[
        int,
        Option(
            min=1,
            max=1000,
            metavar="N",
            help="How long to search. Each generation tries 24 controllers.",
        ),
    ] = 24,
    plant: Annotated[
        str | None,
        Option(
            metavar="real_qubes",
            help="Tune on the range of real Qubes. By default, the plants vary around the "
            "calibration.",
        ),
    ] = None,
    spread: o.Spread = 0.0,
    seed: o.Seed = 0,
    loop_rate: o.LoopRate = 1000,
    out: o.OutDesign = None,
    as_json: o.Json = False,
) -> None:
    """Search in simulation for the best controller for your Qube."""
    given = o.passed_on(locals(), out=out or unused(Path("design.json")), progress=True)
    from qube_homog.api.tuning import tune

    output.show(tune(**given).summary(), as_json, reports.tuning)


def analyze(
    log: Annotated[
        list[Path],
        Argument(metavar="LOG_OR_RUN", help="A run folder, a log, or one file for each signal."),
    ],
    start: o.Start = None,
    end: o.End = None,
    columns: o.Columns = None,
    rate: o.Rate = None,
    units: o.Units = None,
    alpha_zero: o.AlphaZero = None,
    file_format: Annotated[
        Literal["mat"] | None, Option("--format", help="Also write the whole log for MATLAB.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Name of the plot and of the MAT file. The default is a new name in the current "
            "folder.",
        ),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Measure how well a run or any other log balances."""
    given = o.passed_on(locals())
    from qube_homog.api.analyzing import analyze

    name = f"{log[0].resolve().stem}-analysis"
    plot, mat = (
        out.with_suffix(kind) if out else unused(Path(name + kind)) for kind in (".png", ".mat")
    )
    matlab = mat if given.pop("file_format") else None
    given |= {"out": plot, "matlab": matlab}
    output.show(analyze(**given).summary(), as_json, reports.analysis)


def scope(run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")]) -> None:
    """Replay a run in the scope."""
    from qube_homog.presentation.scope.link import require_scope

    require_scope()
    from qube_homog.presentation.scope.window import ReplayScope

    ReplayScope(run).run()


def animate(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Up to four run folders.")],
    start: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Where the film begins, in the log's time. The default is the end of start-up.",
        ),
    ] = None,
    end: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Where the film ends, in the log's time. By default the film lasts 15 s.",
        ),
    ] = None,
    speed: Annotated[
        float,
        Option(metavar="FACTOR", help="The speed of the film. A value below 1 gives slow motion."),
    ] = 1.0,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A .gif, or an .mp4 if ffmpeg is installed. The default is animation.gif.",
        ),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Make a film of runs, with the Qube beside its signals."""
    from qube_homog.api import commands

    result = commands.animate(runs, out or unused(Path("animation.gif")), start, end, speed)
    output.show(result, as_json, files)


def export(
    design_file: Annotated[Path, Argument(metavar="DESIGN", help="A design file.")],
    file_format: Annotated[
        Literal["c", "mat"],
        Option("--format", help="The controller as C99, or its matrices for MATLAB."),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write it.")],
    as_json: o.Json = False,
) -> None:
    """Write a design as one C file or as a MAT file."""
    from qube_homog.plants.design_file import load_design
    from qube_homog.presentation.export import export_design

    require_writable(out, design_file)
    export_design(load_design(design_file), file_format, out)
    output.show({"file": out}, as_json, files)


def reproduce(out: o.OutFolder = None, as_json: o.Json = False) -> None:
    """Recompute the paper's numbers and figures."""
    from qube_homog.api import commands

    output.show(commands.reproduce(out), as_json, reports.reproduction)


def bench(
    full: Annotated[
        bool, Option("--full", help="Time each loop for 60 s, not 5 s, and measure memory.")
    ] = False,
    loop_rate: o.LoopRate = 1000,
    as_json: o.Json = False,
) -> None:
    """Measure computing times and the loop's timing on this PC."""
    from qube_homog.api import commands

    output.show(commands.bench(full, loop_rate), as_json, reports.benchmark)
