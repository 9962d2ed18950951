import pytest

from gridfence_edge.planning.settings import PlanningSettings
from gridfence_shared.config import load_toml


@pytest.fixture
def site(tmp_path):
    """Loads a site file with these sections, from the test's folder."""

    def load(sections="", timezone="Australia/Brisbane"):
        path = tmp_path / "site.toml"
        path.write_text('site = "home"\n' + (f'timezone = "{timezone}"\n' if timezone else "") + sections)
        return load_toml(path, PlanningSettings)

    return load
