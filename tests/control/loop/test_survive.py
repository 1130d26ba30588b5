"""`survive` and `max_bandwidth` through the whole loop."""

import numpy as np
import pytest
from pydantic import ValidationError

from controller.control.demand import Measured
from tests.support.bench import Bench
from tests.support.configs import config

AMS, FRA, LON = range(3)


def three_sites(each=None, **changes):
    each = each or {"max_replicas": 40}
    return {
        "sites": {name: each | changes.get(name, {}) for name in ("ams", "fra", "lon")},
        "access_nodes": {"paris": {"distances": {"ams": 10, "fra": 12, "lon": 14}}},
    }


@pytest.mark.parametrize(("survive", "stranded"), [(0, 1), (1, 0)])
def test_the_worst_loss_is_known_and_survived_on_request(survive, stranded):
    view = Bench(survive=survive, **three_sites()).run([1000], 60).view
    assert view.site_loss.max() == pytest.approx(stranded, abs=1e-3)
    assert not view.unsurvived.max() > 1e-3


def test_the_reserve_stays_until_its_replacement_is_ready():
    bench = Bench(survive=1, **three_sites()).run([1000], 60)
    spare = int(np.argmin(np.where(bench.held > 0, bench.view.load, np.inf)))
    drained = {bench.loop.names.sites[spare]: {"drain": True}}
    bench.warms[:] = False
    assert (
        bench.reload(survive=1, **three_sites(**drained)).run([1000], 5).view.site_loss.max() < 1e-3
    )
    bench.warms[:] = True
    assert bench.run([1000], 2).view.site_loss.max() < 1e-3
    assert bench.held[spare] == 0


def test_where_demand_comes_in_bursts_most_of_the_peak_survives():
    bench, random = Bench(survive=1, **three_sites()), np.random.default_rng(0)
    for rate in random.uniform(0, 600, 200):
        bench.run([rate])
    left = 100 * (bench.held.sum() - bench.held.max())
    assert left >= 0.6 * bench.view.peak.sum() > bench.view.forecast.sum()


def test_serving_comes_first_and_a_reason_names_the_node():
    bench = Bench(survive=1, **three_sites({"max_replicas": 4})).run([1000], 60)
    assert bench.view.overflow == 0
    assert bench.view.unsurvived.max() == pytest.approx(0.2, abs=0.01)
    assert len(bench.said("most of it video from paris")) == 1


def test_fixed_sites_are_steered_within_their_bandwidth():
    contents = {"video": {"replica_capacity": 100, "response_size": "1MB"}}
    each = {"fixed": {"video": 100}, "max_bandwidth": "4Gbit/s"}
    view = Bench(contents=contents, **three_sites(each)).run([1200], 30).view
    assert view.bits.max() <= 4.001e9
    assert view.overflow == 0
    assert view.site_loss.max() == pytest.approx(1 / 6, abs=0.01)


def test_a_measured_size_replaces_the_configured_one_and_resists_one_wild_sample():
    bench = Bench(contents={"video": {"replica_capacity": 100, "response_size": "1MB"}})
    seen = []
    for size in (np.nan, 2000, 1e12, np.nan):
        measured = Measured.nothing(bench.loop.names)._replace(response_size=np.array([size]))
        bench.loop.sample(np.ones((2, 1)), bench.now, measured)
        seen.append(bench.view.response_size[0])
    assert seen == [1e6, 2000, 2600, 2600]


@pytest.mark.parametrize(
    ("configured", "sizes", "believed"),
    [
        ("10kB", [4e7, 9000], [1e4, 9000]),
        ("10kB", [4e7, np.nan, 5e7], [1e4, 1e4, 5e7]),
        (None, [4e7, 9000], [0, 9000]),
        (None, [9000, 4e7, 8000], [0, 0, 8000]),
    ],
)
def test_a_first_size_that_is_large_counts_only_if_the_next_agrees(configured, sizes, believed):
    bench = Bench(contents={"video": {"replica_capacity": 100, "response_size": configured}})
    seen = []
    for size in sizes:
        measured = Measured.nothing(bench.loop.names)._replace(response_size=np.array([size]))
        bench.loop.sample(np.ones((2, 1)), bench.now, measured)
        seen.append(bench.view.response_size[0])
    assert seen == believed


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        ("10Gbit/s", 1e10),
        ("1.5 Gbps", 1.5e9),
        ("100MB/s", 8e8),
        (2e9, 2e9),
        (10, None),
        ("10G", None),
    ],
)
def test_a_bandwidth_needs_a_unit(text, bits):
    sites = {"ams": {"max_replicas": 1, "max_bandwidth": text}}
    if bits is None:
        with pytest.raises(ValidationError, match="give a unit"):
            config(sites=sites)
    else:
        settings = config(sites=sites)
        assert settings.sites["ams"].max_bandwidth == bits
        assert (
            type(settings).model_validate(settings.model_dump(mode="json")).sites == settings.sites
        )
