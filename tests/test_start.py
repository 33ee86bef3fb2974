"""scripts/start.py against the SDK's wheels, laid out as the vendor ships them."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile

import installers
import pytest

from qube_homog.devices import sdk
from tests.support import ROOT

STANDIN = ROOT / "tests/standin"
PACKAGE = {
    path.relative_to(STANDIN).as_posix(): path.read_text("utf-8")
    for path in STANDIN.glob("quanser/**/*.py")
}


def wheel(folder, name, version, files=(), requires=(), tag="py2.py3-none-any"):
    folder.mkdir(parents=True, exist_ok=True)
    about = f"{name}-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    content = {
        **dict(files),
        f"{about}/METADATA": metadata + "".join(f"Requires-Dist: {each}\n" for each in requires),
        f"{about}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
    }
    with zipfile.ZipFile(folder / f"{name}-{version}-{tag}.whl", "w") as archive:
        for path, text in content.items():
            archive.writestr(path, text)
        archive.writestr(f"{about}/RECORD", "".join(f"{path},,\n" for path in content))


def several_wheels(folder, hardware=PACKAGE):
    wheel(folder, "quanser_api", "2026.5.13", requires=["quanser_hardware", "quanser_devices"])
    wheel(folder, "quanser_hardware", "2026.5.13", hardware, ["numpy<2", "cffi"])
    wheel(folder, "quanser_devices", "2026.5.13", tag="cp38-cp38-win32")


@pytest.mark.slow
def test_both_layouts_install_and_a_failure_is_tried_again(tmp_path, monkeypatch, capfd):
    script = runpy.run_path(ROOT / "scripts/start.py")
    install, venv, folder = script["_install_sdk"], tmp_path / "venv", tmp_path / "SDK/python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    python = venv / script["PYTHON"].relative_to(script["VENV"])
    install.__globals__.update(VENV=venv, PYTHON=python)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))  # lends it pip, cffi and NumPy
    monkeypatch.setenv("QSDK_DIR", f"{folder.parent}{os.sep}")
    pytest.importorskip("pip")

    def marker():
        code = "import quanser.hardware as h; print(h.marker)"
        return subprocess.run([python, "-c", code], capture_output=True, text=True).stdout.strip()

    wheel(folder, "quanser_api", "2024.1.1", {"quanser/hardware/__init__.py": "import absent"})
    for _ in range(2):
        install(False)
        assert "No module named 'absent'" in capfd.readouterr().err
    wheel(folder, "quanser_api", "2024.1.1", {"quanser/hardware/__init__.py": "marker = 'one'"})
    install(False)
    assert marker() == "one"
    several_wheels(folder, {"quanser/hardware/__init__.py": "marker = 'several'"})
    install(True)
    assert marker() == "several"
    assert not list(venv.rglob("numpy"))


def test_uv_gets_pips_settings_or_is_not_used(tmp_path):
    listing = f"""\
:env:.index-url='me:secret@chosen'
:env:.default-timeout='9'
download.index-url='unused'
global.extra-index-url='\\n{tmp_path.as_uri()}\\n{(tmp_path / "absent").as_uri()}'
global.index-url='overruled'
install.find-links='one two'
"""
    variables = installers.uv_environment(listing)
    assert variables["UV_DEFAULT_INDEX"] == "me:secret@chosen"
    assert variables["UV_EXTRA_INDEX_URL"] == tmp_path.as_uri()
    assert variables["UV_FIND_LINKS"] == "one,two"
    for setting in ("no-index", "require-hashes", "no-binary"):
        assert installers.uv_environment(f"{listing}global.{setting}='1'") is None


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for uv is a shell script")
@pytest.mark.parametrize("uv", ["fails", "is not on the index"])
@pytest.mark.slow
def test_pip_takes_over_from_uv(tmp_path, monkeypatch, uv):
    script = runpy.run_path(ROOT / "scripts/start.py")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "venv"], check=True)
    script["_install"].__globals__.update(PYTHON=tmp_path / "venv/bin/python")
    wheel(tmp_path / "index/tiny", "tiny", "1.0", {"tiny.py": ""})
    (tmp_path / "index/tiny/index.html").write_text('<a href="tiny-1.0-py2.py3-none-any.whl">a</a>')
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    index = (tmp_path / "index").as_uri()
    (tmp_path / "venv/pip.conf").write_text(
        f"[install]\nindex-url={index}\nextra-index-url=\nfind-links=\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    if uv == "fails":
        (fake := tmp_path / "venv/uv/bin/uv").parent.mkdir(parents=True)
        fake.write_text('#!/bin/sh\necho "$UV_DEFAULT_INDEX" >asked\nexit 1\n')
        fake.chmod(0o755)
    script["_install"]("tiny")
    assert list(tmp_path.glob("venv/lib/*/site-packages/tiny.py"))
    assert uv != "fails" or (tmp_path / "asked").read_text().strip() == index


def test_the_usual_folder_is_found_and_the_cure_names_no_variable(tmp_path, monkeypatch):
    folder = tmp_path / "Program Files/Quanser/Quanser SDK/python"
    several_wheels(folder)
    monkeypatch.setattr(sdk, "_ON_WINDOWS", True)
    monkeypatch.setenv("PROGRAMFILES", str(tmp_path / "Program Files"))
    for name in ("QSDK_DIR", "QUARC_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert sdk.installation_advice().endswith(
        f'--find-links "{folder}" quanser_api quanser_devices quanser_hardware'
    )


@pytest.mark.skipif("QUBE_WINE" not in os.environ, reason="needs the offline pip of the Wine lane")
def test_first_contact_from_a_clone_in_a_path_with_spaces(card, tmp_path):
    clone = tmp_path / "Lab PC (Gerät 2)" / "qube homog"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "runs", "tests"))
    several_wheels(tmp_path / "Quanser SDK/python")
    lent = [each for each in sys.path if each.endswith("site")]
    environment = card.environment | {
        "PYTHONPATH": os.pathsep.join(lent),
        "QSDK_DIR": f"{tmp_path / 'Quanser SDK'}{os.sep}",
    }

    def start(*arguments, **extra):
        command = [sys.executable, "scripts/start.py", *arguments, "--json"]
        result = subprocess.run(command, cwd=clone, env=environment | extra, capture_output=True)
        assert result.stdout, result.stderr
        return json.loads(result.stdout)

    report = start("check", "--loop-rate", "250", STANDIN_REAL_TIME="1")
    assert [each["status"] for each in report["checks"]][:5] == ["pass"] * 5
    assert report["sdk"]["installed"]["quanser_hardware"] == "2026.5.13"
    assert start("run", "--backend", "quanser")["ended"]["exit_code"] == 0
    assert card.number("upright_for") > 8
    card.assert_left_safe()
