"""Resuming, and never reusing work whose inputs have changed."""

import pytest

from gridfence_central.study import load_study
from gridfence_simulators.assessment import assess, store
from tests.support.assessment import write_weak_street

QUICK = "assessment.approaches=dynamic-p", "assessment.scenarios=5", "assessment.wide_scenarios=0"


class Watched:
    """Assessments in one cache, with a record of the jobs that each really ran."""

    def __init__(self, folder, monkeypatch):
        self.study, self.cache, self.stop_at = write_weak_street(folder), folder / "cache", None
        run = store._run

        def watch(job):
            if type(job).__name__ == self.stop_at:
                raise KeyboardInterrupt
            self.jobs.append(type(job).__name__)
            return run(job)

        monkeypatch.setattr(store, "_run", watch)

    def __call__(self, *overrides):
        self.jobs = []
        return assess(load_study(self.study, [*QUICK, *overrides]), self.cache, workers=1).as_json()


@pytest.fixture
def watched(tmp_path, monkeypatch):
    return Watched(tmp_path, monkeypatch)


def test_an_interrupted_run_resumes_where_it_stopped_and_ends_the_same(watched):
    watched.stop_at = "SizingJob"
    with pytest.raises(KeyboardInterrupt):
        watched()
    watched.stop_at = None

    resumed = watched()

    assert watched.jobs == ["SizingJob", "OperationJob"]
    assert resumed == assess(load_study(watched.study, QUICK), workers=1).as_json()


def test_damaged_work_is_done_again(watched):
    first = watched()
    for path in watched.cache.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert watched() == first
    assert len(watched.jobs) == 4


def test_another_objective_reuses_the_envelopes_but_an_edited_feeder_does_not(watched):
    first = watched()
    watched("assessment.objective=throughput")
    assert watched.jobs == ["SizingJob", "OperationJob"]

    feeder = watched.study.with_name("master.dss")
    feeder.write_text(feeder.read_text().replace("length=150", "length=100"))
    assert (
        watched()["approaches"]["dynamic-p"]["export_room_kwh"]
        > first["approaches"]["dynamic-p"]["export_room_kwh"]
    )
