"""The pytest fixture `mock_hil`. pytest loads this everywhere, so it imports nothing heavy."""

from collections.abc import Iterator
from typing import Any

import pytest


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "mock_hil(**options): options for the fixture mock_hil")


@pytest.fixture
def mock_hil(request: pytest.FixtureRequest) -> Iterator[Any]:
    """Put a simulated Qube in place of Quanser's SDK. The mark `mock_hil` takes its options."""
    from qube_homog.mock.drop_in import mock_hil

    marker = request.node.get_closest_marker("mock_hil")
    with mock_hil(**(marker.kwargs if marker else {})) as qube:
        yield qube
