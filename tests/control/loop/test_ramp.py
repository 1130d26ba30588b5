"""`rollout.ramp`: cold caches fill and drained ones empty gradually, unless something fails."""

import numpy as np
import pytest

from tests.support.bench import Bench

AMS, FRA = 0, 1


def settings(site, **drained):
    return {
        "access_nodes": {"paris": {"distances": {"ams": 5, "fra": 40}}},
        "sites": {name: site | {"drain": drained.get(name, False)} for name in ("ams", "fra")},
        "rollout": {"ramp": "100s"},
    }


@pytest.fixture(params=[{"max_replicas": 20}, {"fixed": {"video": 20}}], ids=["managed", "fixed"])
def site(request):
    return request.param


def at_ams(bench, samples, rate=850):
    seen = []
    for _ in range(samples):
        view = bench.run([rate]).view
        assert view.overflow == 0
        assert (view.load <= 100 * view.ready).all()
        seen.append(bench.applied[0, AMS, 0])
    return seen


def test_a_drain_leaves_evenly_and_survives_a_reload(site):
    bench = Bench(**settings(site)).run([850], 60)
    seen = at_ams(bench.reload(**settings(site, ams=True)), 5)
    assert bench.view.differences["ramp"].all()
    seen += at_ams(bench.reload(**settings(site, ams=True)), 7)
    assert abs(np.diff(seen, prepend=1)).max() <= 0.21
    assert 0.4 <= seen[5] <= 0.7
    assert (seen[-1], bench.view.conditions[AMS]) == (0, "drained")


def test_a_cold_site_fills_evenly(site):
    bench = Bench(**settings(site, ams=True)).run([850], 60)
    seen = at_ams(bench.reload(**settings(site)), 12)
    assert seen == pytest.approx(np.minimum(np.arange(12) / 10, 1), abs=0.03)


def test_a_failure_does_not_wait_for_a_ramp(site):
    bench = Bench(**settings(site, ams=True)).run([850], 60).check()
    at_ams(bench.reload(**settings(site)), 3)
    assert bench.check((0, FRA)).applied[0, AMS] == 1


def test_overload_does_not_wait_for_a_ramp():
    bench = Bench(**settings({"fixed": {"video": 10}})).run([500], 60).run([1800], 3)
    assert bench.view.overflow == 0
    assert (bench.view.load <= 1000).all()


def test_a_site_that_was_only_just_left_is_still_warm():
    site = {"fixed": {"video": 20}}
    bench = Bench(**settings(site)).run([850], 60).reload(**settings(site, ams=True)).run([850], 12)
    assert bench.reload(**settings(site)).run([850]).applied[0, AMS] == 1
