import pytest

from tests.support.assessment import write_weak_street


@pytest.fixture(scope="module")
def weak_street(tmp_path_factory):
    return write_weak_street(tmp_path_factory.mktemp("street"))
