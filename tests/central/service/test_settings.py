import pytest

from gridfence_central.settings import Role, load_settings
from gridfence_shared.errors import InputError

FEEDER = '[[feeder]]\nname = "lane"\nstudy = "study.toml"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "central.toml").write_text(text)
        return load_settings(tmp_path / "central.toml")

    return write_and_load


def test_a_feeder_is_enough_and_paths_are_relative_to_the_file(load, tmp_path):
    settings = load(FEEDER)

    assert (settings.database, settings.feeder[0].study) == (
        f"sqlite:///{tmp_path}/central.db",
        tmp_path / "study.toml",
    )
    assert (settings.http.host, settings.roles) == ("127.0.0.1", set(Role))


def test_any_spelling_of_a_postgresql_url_serves_and_secrets_stay_out_of_the_repr(load):
    settings = load(
        f'database = "postgres://ops:hunter2@db/grid"\n{FEEDER}[alerts]\nwebhook = "https://hooks.example/hunter2"'
    )

    assert settings.database == "postgresql+psycopg://ops:hunter2@db/grid"
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "feeder is missing"),
        (FEEDER * 2, "2 feeders are named 'lane'"),
        (f'database = "central.db"\n{FEEDER}', "not a database URL"),
        (f'database = "sqlite://"\n{FEEDER}', "only a SQLite file or PostgreSQL"),
        (f'database = "mysql://db/grid"\n{FEEDER}', "only a SQLite file or PostgreSQL"),
        (f'roles = ["alocate"]\n{FEEDER}', "'allocate'"),
        (f'{FEEDER}site_prefix = "a\\n"', "control characters"),
        (f'{FEEDER}[alerts]\nwebhook = "hooks.example"', "not a web address"),
        (f'{FEEDER}[ingest]\ngroup = "a/#"', "ingest.group"),
        (f"{FEEDER}[retention]\nreadings_days = 400", "envelopes_days is less than readings_days"),
        (f"{FEEDER}[compliance]\ngrace = 5", "'grace_s'"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)
