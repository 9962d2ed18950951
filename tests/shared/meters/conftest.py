import pytest

from gridfence_shared.errors import InputError
from gridfence_shared.meters import MeterOptions, read_meter


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="readings.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def read(write):
    """Reads text as a meter file, or with another `reader`. Further keywords are options."""

    def read_file(content, reader=read_meter, name="readings.csv", **options):
        return reader(write(content, name), MeterOptions(**options))

    return read_file


@pytest.fixture
def refusal(read):
    """The message with which reading is refused."""

    def refuse(content, **keywords):
        with pytest.raises(InputError) as caught:
            read(content, **keywords)
        return str(caught.value)

    return refuse
