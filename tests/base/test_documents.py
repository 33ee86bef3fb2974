import json
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from qube_homog import load_design
from qube_homog._base.documents import read_table
from qube_homog._base.errors import InputError
from qube_homog._base.files import shipped, write_file
from qube_homog.plants.pendulum.parameters import load_calibration

TOML = (shipped("calibration") / "paper.toml").read_text()
CLEAN = load_calibration(shipped("calibration") / "paper.toml")
JSON = json.dumps(CLEAN.model_dump(), indent=1)


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.encode("utf-16-be"),
        ("# Gerät\n" + TOML).encode("cp1252"),
        TOML.replace("\n", "\r\n").encode(),
        TOML.replace(" = ", "\u00a0= ").replace("e-4", "e\u22124").encode(),
        TOML.replace('"qube-homog calibration"', "\u201cqube-homog calibration\u201d").encode(),
        JSON.encode("utf-16"),
        ("// mine\n" + JSON.replace('c_friction": 0.0', 'c_friction": 0.0, /* none */')).encode(),
    ],
    ids=range(9),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert load_calibration(tmp_path / "file") == CLEAN


def test_text_in_strings_is_left_alone(tmp_path):
    text = "a\u00a0\u201cb\u201d // c, ] \u2212"
    (tmp_path / "file").write_text(
        json.dumps({**CLEAN.model_dump(), "source": text}, ensure_ascii=False), "utf-8"
    )
    assert load_calibration(tmp_path / "file").source == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOML.replace("arm_inertia", "arm_intertia"), "Did you mean 'arm_inertia'"),
        (TOML.replace("delay = 0.0", ""), "'parameters.delay' is missing"),
        (TOML.replace("delay = 0.0", "delay = nan"), "parameters.delay.*finite"),
        (TOML.replace("delay = 0.0", "delay = true"), "not true or false"),
        (TOML.replace("delay = 0.0", "delay = 0,001"), "line 19.*decimal point"),
        (TOML.replace("1.3158e-4", "9e-4"), "coupling"),
        (TOML.replace("version = 1", "version = 3"), "Upgrade"),
        (JSON.replace('"delay"', '"coupling"'), "appears twice"),
        ("", "empty"),
        ("#" * 3_000_000, "limit"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "file").write_text(content)
    with pytest.raises(InputError, match=message):
        load_calibration(tmp_path / "file")


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write_file(tmp_path / "taken", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


@pytest.mark.parametrize(
    "content",
    [
        '"\\' * 500_000,
        "a." * 200_000 + "a = 1",
        "{" + "/*" * 500_000,
        "```\n" * 400_000 + "x",
        "[" * 500_000,
    ],
    ids=["quotes", "dots", "comments", "fences", "brackets"],
)
def test_what_would_take_quadratic_time_is_refused(content):
    Path("file").write_text(content)
    with pytest.raises(InputError) as refusal:
        load_design("file")
    assert len(str(refusal.value)) < 500


def test_a_file_in_a_markdown_fence_reads_like_a_clean_one():
    Path("file").write_text('Here it is:\n```json\n{"mu": -0.5}\n```\nThat is all.\n')
    assert read_table(Path("file")) == {"mu": -0.5}


@given(
    st.dictionaries(
        st.text(max_size=8), st.text(max_size=8) | st.floats(allow_nan=False, allow_infinity=False)
    )
)
def test_any_table_reads_back_from_both_formats(table):
    for content in (json.dumps(table, ensure_ascii=False), tomli_w.dumps(table) + "\n"):
        Path("file").write_text(content, "utf-8")
        assert read_table(Path("file")) == table
