import contextlib
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import nptdms
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from qube_homog._base.errors import InputError
from qube_homog.logs import table
from qube_homog.logs.formats import archives, matlab
from qube_homog.logs.formats.opening import read_file
from qube_homog.logs.log import ReadOptions
from qube_homog.logs.names import claims_from_option, parse_name
from qube_homog.logs.reader import read_log, read_logs
from tests.logs.support import HEADER, assert_same, read, text

NAMES = ["theta", "alpha", "Vm"]


@pytest.fixture
def matio():
    return pytest.importorskip("matio", reason="mat-io has no wheel here")


def thing(kind, **properties):
    from matio.utils.matclass import MatlabOpaque

    return MatlabOpaque(properties, kind)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def series(truth, k, name="", form="listed"):
    """A timeseries, in each of the layouts that real files from Simulink have."""
    number = lambda value: np.array([[float(value)]])  # noqa: E731
    data, info = {"Data_": truth[:, k + 1 : k + 2]}, {"Time_": truth[:, :1]}
    if form == "even":
        info = {
            "Start_": number(truth[0, 0]),
            "Increment_": number(0.002),
            "Length": number(len(truth)),
        }
    if form == "streamed":
        data = {"Storage_": thing("tsdata.StreamingStorage", Data=truth[:, k + 1][None])}
    return thing(
        "timeseries",
        Name=np.array([name or "unnamed"]),
        TimeInfo=thing("tsdata.timemetadata", **info),
        **data,
    )


def dataset(truth):
    signals = [
        thing("Simulink.SimulationData.Signal", Name=np.array([name]), Values=series(truth, k))
        for k, name in enumerate(NAMES)
    ]
    storage = thing("Simulink.SimulationData.Storage.RamDatasetStorage", Elements=cell(*signals))
    return thing("Simulink.SimulationData.Dataset", Storage=storage)


def output(truth):
    fields = np.empty((1, 1), [("logsout", object), ("tout", object)])
    fields["logsout"][0, 0], fields["tout"][0, 0] = dataset(truth), truth[:, :1]
    return thing("Simulink.SimulationOutput", Data=fields)


WORKSPACES = {
    **{
        form: lambda r, form=form: {name: series(r, k, form=form) for k, name in enumerate(NAMES)}
        for form in ("listed", "even", "streamed")
    },
    "dataset": lambda r: {"logsout": dataset(r), "plant": thing("ss", Ts=np.zeros((1, 1)))},
    "output": lambda r: {"out": output(r)},
    "target beside measured": lambda r: {
        "theta_log": np.c_[r[:, 0], np.sign(np.sin(r[:, 0])), r[:, 1]],
        "alpha_log": r[:, [0, 2]],
        "Vm": r[:, [0, 3]],
        "ScopeData": r[:900] * [1, 1, 1, 0.5],
    },
}


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("layout", WORKSPACES)
def test_simulinks_objects(matio, truth, layout, version):
    matio.save_to_mat("log.mat", WORKSPACES[layout](truth), version=version)
    assert_same(read_log(Path("log.mat")), truth)


def test_without_mat_io_arrays_are_read_and_the_rest_names_the_cure(matio, truth, monkeypatch):
    arrays = {"data": truth, "names": np.array(["time", *NAMES], object)}
    matio.save_to_mat(
        "beside.mat", arrays | {"plant": thing("ss", Ts=np.zeros((1, 1)))}, version="v7"
    )
    matio.save_to_mat("objects.mat", WORKSPACES["listed"](truth), version="v7")
    matio.save_to_mat("some.mat", WORKSPACES["output"](truth) | {"t": truth[:, :1]}, version="v7")
    matio.save_to_mat("hdf.mat", {"data": truth}, version="v7.3")
    monkeypatch.setitem(sys.modules, "matio", None)
    assert "mat-io" not in str(read(arrays, "plain.mat").inferred)
    beside = read_log(Path("beside.mat"))
    assert_same(beside, truth)
    assert "pip install mat-io" in str(beside.inferred)
    for name in ("objects.mat", "some.mat", "hdf.mat"):
        with pytest.raises(InputError, match="pip install mat-io"):
            read_log(Path(name))


def test_reading_a_mat_file_changes_no_option_of_pandas(matio, truth):
    scipy.io.savemat("log.mat", {"data": truth})
    script = """
import sys, pathlib, pandas
from qube_homog.logs.formats.matlab import read_matlab
pandas.options.future.infer_string = False
read_matlab(pathlib.Path("log.mat"))
sys.exit(pandas.options.future.infer_string or "matio" not in sys.modules)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


def lvm(rows, has_time=True, decimal="."):
    head = "Channels\t3\nY_Unit_Label\trad\trad\tVolts\nX_Dimension\tTime\tTime\tTime\n"
    head += (
        "Delta_X\t0.002\t0.002\t0.002\n***End_of_Header***\nX_Value\ttheta\talpha\tVm\tComment\n"
    )
    segments = [text(part[:, 1 - has_time :], "", "\t") for part in np.array_split(rows, 2)]
    if not has_time:
        segments = ["".join(f"\t{line}" for line in each.splitlines(True)) for each in segments]
    body = "".join(f"\t\n{head}{each}" for each in segments).replace(".", decimal)
    return f"LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n{body}"


@pytest.mark.parametrize("options", [{}, {"has_time": False}, {"decimal": ","}])
def test_labviews_text_in_segments(truth, options):
    assert_same(read(lvm(truth, **options), "log.lvm"), truth)


def test_labviews_tdms(truth):
    with nptdms.TdmsWriter("log.tdms") as writer:
        timing = {"wf_increment": 0.002, "wf_start_offset": 0.0}
        writer.write_segment(
            [
                nptdms.ChannelObject("run", name, truth[:, k + 1].copy(), timing)
                for k, name in enumerate(NAMES)
            ]
        )
    assert_same(read_log(Path("log.tdms")), truth)


def workbook(sheets):
    def xml(rows):
        kinds = {
            True: '<c r="{}" t="inlineStr"><is><t>{}</t></is></c>',
            False: '<c r="{}"><v>{}</v></c>',
        }
        lines = (
            "".join(
                kinds[isinstance(v, str)].format(f"{'ABCDE'[k]}{n}", v) for k, v in enumerate(row)
            )
            for n, row in enumerate(rows, 1)
        )
        return (
            f"<worksheet><sheetData><row>{'</row><row>'.join(lines)}</row></sheetData></worksheet>"
        )

    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        listed = "".join(f'<sheet name="{name}" sheetId="1" r:id="{name}"/>' for name in sheets)
        links = "".join(
            f'<Relationship Id="{n}" Type="{kind}/worksheet" Target="worksheets/{n}.xml"/>'
            for n in sheets
        )
        book = f'<Relationship Id="b" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{book}</Relationships>")
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>'
        )
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for name, rows in sheets.items():
            archive.writestr(f"xl/worksheets/{name}.xml", xml(rows))
    return content.getvalue()


def test_workbooks_of_one_table_and_of_a_sheet_for_each_signal(truth):
    one = {"notes": [["Lab 3"]], "data": [["Group 2"], HEADER.split(","), *truth.tolist()]}
    assert_same(read(workbook(one), "log.xlsx"), truth)
    each = {name: truth[:, [0, k + 1]].tolist() for k, name in enumerate(NAMES)}
    assert_same(read(workbook(each), "log.xlsx"), truth)


def test_numpys_files(truth):
    columns = dict(zip(HEADER.split(","), truth.T, strict=True))
    np.save("matrix.npy", truth)
    np.save("records.npy", np.rec.fromarrays(truth.T, names=HEADER))
    np.savez_compressed("named.npz", **columns, settings=np.array({"rate": 500}))
    for name in ("matrix.npy", "records.npy", "named.npz"):
        assert_same(read_log(Path(name)), truth)


def test_nothing_is_unpickled(monkeypatch):
    np.save("log.npy", np.array({"theta": [0.0]}))
    np.savez("log.npz", theta=np.array([{}] * 30))
    monkeypatch.setattr(pickle, "load", pytest.fail)
    for name in ("log.npy", "log.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_log(Path(name))


def test_one_file_for_each_signal(truth):
    files = [Path("logs", f"run3_{name}_final.csv") for name in NAMES]
    Path("logs").mkdir()
    for k, file in enumerate(files):
        file.write_text(text(truth[:, [0, k + 1]], ""))
    assert_same(read_log(Path("logs")), truth)
    assert_same(*read_logs(files, ReadOptions(), "calibrate"), truth)
    with pytest.raises(InputError, match="give their folder"):
        read_log(files[0])


def test_a_file_that_unpacks_past_the_limit_is_refused(matio, monkeypatch):
    monkeypatch.setattr(table.require_small_unpacked, "__defaults__", (1e6,))
    monkeypatch.setattr(archives, "_LARGEST_WORKBOOK", 1e3)
    monkeypatch.setattr(matlab, "_variables", pytest.fail)
    zeros = {"theta": np.zeros((300_000, 1))}
    np.savez_compressed("log.npz", **zeros)
    scipy.io.savemat("log.mat", zeros, do_compression=True)
    matio.save_to_mat("hdf.mat", zeros, version="v7.3")
    Path("log.xlsx").write_bytes(workbook({"data": [[0, 0]] * 99}))
    for name in ("log.npz", "log.mat", "hdf.mat", "log.xlsx"):
        with pytest.raises(InputError, match="unpacks to more"):
            read_log(Path(name))


NUMBERS = st.floats(-1e6, 1e6, allow_subnormal=False)


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=5, max_size=30),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_of_numbers_reads_back_exactly(rows, delimiter, ending, encoding):
    content = text(rows, "t,θ,α", delimiter, ".17g").replace("\n", ending)
    Path("log.csv").write_bytes(content.encode(encoding))
    found = read_file(Path("log.csv"))
    assert found.names == ["t", "θ", "α"]
    np.testing.assert_array_equal(np.transpose(found.load([0, 1, 2])), rows)


@pytest.mark.parametrize(
    "start", ["", "t,theta,alpha\n0,1,2\n", lvm(np.ones((44, 4)))], ids=["bare", "csv", "lvm"]
)
@given(
    st.lists(st.sampled_from([*'0179.,;\t\n\n"#-e ', "nan", "X_Value", "θ", "\x1b"]), max_size=200)
)
def test_any_text_is_read_or_refused(start, pieces):
    Path("log.txt").write_text(start + "".join(pieces), "utf-8")
    with contextlib.suppress(InputError):
        found = read_file(Path("log.txt"))
        assert len({len(each) for each in found.load(found.numeric)}) <= 1


@given(st.text(max_size=30), st.text("theta=,-1 alpha", max_size=20))
def test_any_name_and_any_option_is_understood_or_refused(name, option):
    assert parse_name(name) == parse_name(f" {name} ") or not name.isalnum()
    with contextlib.suppress(InputError):
        assert set(claims_from_option(option, [name, "b"])[0].values()) <= {0, 1}


@pytest.mark.parametrize(
    "name", ["theta_dot", "alpha'", "arm speed (rad/s)", "theta_error", "alpha_ref"]
)
def test_a_derived_signal_is_not_taken_for_its_angle(name):
    assert parse_name(name)[0] is None


@pytest.mark.parametrize(
    ("library", "head"),
    [("nptdms", b"TDSm"), ("h5py", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")],
)
def test_a_missing_reader_is_named_with_the_python_that_lacks_it(monkeypatch, library, head):
    Path("log.bin").write_bytes(head + bytes(600))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"-m pip install {library}") as refusal:
        read_log(Path("log.bin"))
    assert sys.executable in str(refusal.value)
