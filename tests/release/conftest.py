"""Every test here runs once for each release that has a folder in `fixtures`."""

import pytest

from .releases import FIXTURES, Release


@pytest.fixture(scope="session", params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def release(request):
    return Release(request.param)
