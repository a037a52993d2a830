import os

import pytest
from hypothesis import settings

from tests.site import Site, servers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that use the shared servers, and put the longest first, so that none is left running alone."""
    for item in items:
        if "stack" in item.fixturenames:
            item.add_marker(pytest.mark.server)
    items.sort(key=lambda item: item.path.parent.name != "upgrade")


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch, tmp_path):
    """No test may reach a developer's own servers through their settings or .env."""
    for name in [name for name in os.environ if name.upper().startswith("GALECAST_")]:
        monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def stack():
    with servers() as running:
        yield running


@pytest.fixture
def new_site(stack):
    sites = []

    def make(**options):
        sites.append(Site(stack, **options))
        return sites[-1]

    yield make
    for site in sites:
        site.close()


@pytest.fixture
def site(new_site):
    return new_site()
