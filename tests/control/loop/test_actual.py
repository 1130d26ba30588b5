"""The loop plans and reports from what the proxies do, and not from what it asked of them."""

import numpy as np
import pytest

from controller.solvers.solve import Options, solve
from tests.support.bench import Bench

AMS, FRA = 0, 1
PARIS, LILLE = 0, 1
NEIGHBOURS = {
    "paris": {"distances": {"ams": 5, "fra": 10}},
    "lille": {"distances": {"ams": 5, "fra": 40}},
}
ONE_NODE = {"paris": {"distances": {"ams": 5, "fra": 40}}}


def sites(**changes):
    return {name: {"max_replicas": 20} | changes.get(name, {}) for name in ("ams", "fra")}


def fixed(**changes):
    return {name: {"fixed": {"video": 10}} | changes.get(name, {}) for name in ("ams", "fra")}


def sticky(part):
    """This much of the traffic goes to ams, whatever the weights."""
    return lambda share: (1 - part) * share + part * np.array([1, 0])[:, None]


def test_a_node_that_does_not_confirm_is_planned_at_the_split_that_it_has():
    bench = Bench(access_nodes=NEIGHBOURS, sites=sites()).run([800, 400], 60)
    bench.deaf[PARIS] = True
    view = bench.run([800, 1600], 40).view
    assert view.load[:, 0] == pytest.approx(np.array([800, 1600]) @ bench.applied[..., 0])
    assert (view.load <= 100 * view.ready).all()
    assert view.accuracy.overloaded > 0
    assert view.differences["unconfirmed"].tolist() == [True, False]
    assert view.deviation[PARIS] > 0.3
    bench.deaf[PARIS] = False
    assert not bench.run([800, 1600], 30).view.deviation.any()
    assert bench.applied[LILLE, AMS] == 1


def test_load_and_overload_are_those_that_were_measured():
    bench = Bench(sites=fixed())
    bench.serves = lambda share: np.broadcast_to([[0.9], [0.0]], share.shape)
    view = bench.run([700, 700], 10).view
    assert view.load[:, 0] == pytest.approx([1260, 0])
    assert view.overflow == pytest.approx([140])
    assert view.accuracy.overloaded == 10
    assert view.evidence == ["measured"] * 2
    assert view.differences["not_followed"].all()


def test_a_split_that_is_followed_shows_no_difference_although_it_is_measured_late():
    bench, earlier = Bench(access_nodes=ONE_NODE, sites=fixed()), []

    def late(share):
        earlier.append(share.copy())
        return earlier[max(len(earlier) - 2, 0)]

    bench.serves = late
    for rate in [500, 1900, 900, 1500] * 5:
        assert not bench.run([rate], 3).view.deviation.any()


def test_replicas_stay_and_grow_for_clients_that_stick_to_a_site():
    nodes = {"paris": {"distances": {"ams": 40, "fra": 5}}}
    bench = Bench(access_nodes=nodes, sites=sites(ams={"min_replicas": {"video": 1}}))
    bench.serves = sticky(0.3)
    for rate in (1000, 2000):
        view = bench.run([rate], 40).view
        assert view.load[:, 0] == pytest.approx([0.3 * rate, 0.7 * rate], rel=0.15)
        assert (view.load <= 100 * view.ready).all()
        assert bench.held.sum() <= 1.3 * rate / 100


def test_a_drained_site_keeps_what_measured_traffic_needs_even_through_silence():
    bench = Bench(access_nodes=ONE_NODE, sites=sites()).run([1000], 60)
    bench.serves = sticky(0.25)
    drained = {"access_nodes": ONE_NODE, "sites": sites(ams={"drain": True})}
    assert bench.run([1000]).reload(**drained).run([1000], 20).held[AMS] == 3
    assert bench.reload(**drained).run([None], 5).held[AMS] == 3
    assert bench.view.conditions[AMS] == "draining"
    bench.serves = sticky(0)
    assert bench.run([1000]).held[AMS] == 0
    assert bench.view.conditions[AMS] == "drained"


def test_fixed_sites_serve_from_the_first_split_and_get_no_orders():
    bench = Bench(sites=fixed())
    bench.mute[:] = True
    assert bench.view.conditions == ["unknown"] * 2
    view = bench.run([500, 500], 100).run([1500, 100], 30).view
    assert all(c.share.sum(axis=1) == pytest.approx(1) and not len(c.sites) for c in bench.commands)
    assert (view.load <= 1000).all()
    assert bench.check().view.conditions == ["online"] * 2


def test_a_managed_site_takes_what_a_fixed_one_cannot():
    mixed = {"ams": {"fixed": {"video": 6}}, "fra": {"max_replicas": 20}}
    bench = Bench(
        lambda p: solve(p, Options(work_limit=50)).plan, access_nodes=ONE_NODE, sites=mixed
    )
    assert bench.run([300], 60).held[FRA] == 0
    assert 4 <= bench.run([1000], 60).held[FRA] <= 6
    assert bench.view.overflow == 0
    assert {int(site) for commands in bench.commands for site in commands.sites} == {FRA}


def test_a_fixed_site_is_drained_and_comes_back():
    bench = Bench(access_nodes=ONE_NODE, sites=fixed()).run([500], 20)
    bench.reload(access_nodes=ONE_NODE, sites=fixed(ams={"drain": True})).run([500])
    assert (bench.applied[PARIS, FRA], bench.view.conditions[AMS]) == (1, "drained")
    assert bench.reload(access_nodes=ONE_NODE, sites=fixed()).run([500]).applied[PARIS, AMS] == 1


def pinned(**shares):
    return {"paris": ONE_NODE["paris"] | {"pinned_split": {"video": shares}}}


def test_a_pinned_split_waits_for_the_replicas_that_are_placed_for_it():
    bench = Bench(access_nodes=ONE_NODE).run([1000], 60)
    bench.warms[FRA] = False
    bench.reload(access_nodes=pinned(ams=0.3, fra=0.7)).run([1000], 3)
    assert bench.applied[PARIS, :, 0].tolist() == [1, 0]
    assert bench.view.differences["pin_waits"].all()
    bench.warms[FRA] = True
    assert bench.run([1000], 30).applied[PARIS, :, 0].tolist() == [0.3, 0.7]
    assert bench.held[:, 0].tolist() == [4, 8]


def test_a_pin_holds_in_a_pause_but_not_at_a_site_that_is_down():
    bench = Bench(access_nodes=ONE_NODE, sites=fixed()).run([500], 20).check()
    bench.reload(access_nodes=pinned(fra=1), sites=fixed(), paused=True).run([500])
    assert bench.applied[PARIS, FRA] == 1
    assert bench.check((PARIS, FRA)).applied[PARIS, AMS] == 1


@pytest.mark.parametrize("rate", [250_000, 1e8, 1e18])
def test_demand_far_beyond_capacity_fills_the_replicas_and_spares_other_contents(rate):
    contents = {name: {"replica_capacity": 100} for name in ("video", "web")}
    bench = Bench(contents=contents, sites=sites()).run([[500, 300]] * 2, 30)
    view = bench.run([[rate, 300], [500, 600]], 30).view
    assert view.overflow[1] == 0
    assert bench.held.sum() >= 38
    assert (view.load[:, 0] >= 90 * view.ready[:, 0]).all()
    assert set(bench.verdicts) == {"accepted"}


def test_an_adopted_placement_that_carries_its_load_hardly_grows():
    bench = Bench(access_nodes=ONE_NODE)
    bench.fleet.ready[AMS], bench.fleet.site_epoch[AMS], bench.held[AMS] = 9, 7, 9
    assert max(bench.run([850]).held.sum() for _ in range(40)) <= 12
