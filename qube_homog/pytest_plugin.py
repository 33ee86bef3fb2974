"""The pytest fixture `mock_hil`. pytest loads this everywhere, so it imports nothing heavy."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pytest


def _imports_for(files: Iterable[Path]) -> AbstractContextManager[None]:
    """Let files that speak of the mock import a script at their top. Others get the real SDK."""
    for file in files:
        with suppress(OSError):
            if b"mock_hil" in file.read_bytes():
                from qube_homog.mock.sdk.takeover import simulated_imports

                return simulated_imports()
    return nullcontext()


def _conftests(path: Path) -> list[Path]:
    return [folder / "conftest.py" for folder in (path, *path.parents)]


@pytest.hookimpl(hookwrapper=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> Generator[None, Any, None]:
    named = early_config.known_args_namespace.file_or_dir or [
        ".",
        *early_config.getini("testpaths"),
    ]
    paths = [Path(str(each).partition("::")[0]).absolute() for each in named]
    below = [file for path in paths for file in path.glob("test*/conftest.py")]
    with _imports_for([*below, *(file for path in paths for file in _conftests(path))]):
        yield


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report(collector: pytest.Collector) -> Generator[None, Any, None]:
    is_read = not isinstance(collector, pytest.Session | pytest.Class)
    with _imports_for([collector.path, *_conftests(collector.path)] if is_read else []):
        yield


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "mock_hil(**options): options for the fixture mock_hil")


@pytest.fixture
def mock_hil(request: pytest.FixtureRequest) -> Iterator[Any]:
    """Put a simulated Qube in place of Quanser's SDK. The mark `mock_hil` takes its options."""
    from qube_homog.mock.sdk.drop_in import mock_hil

    marker = request.node.get_closest_marker("mock_hil")
    with mock_hil(**(marker.kwargs if marker else {})) as qube:
        yield qube
