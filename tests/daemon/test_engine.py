"""What the engine makes of traffic that the config has no place for."""

import numpy as np
import pytest

from controller.control.demand import Measured
from controller.control.driver import Answer
from controller.control.placement.greedy import greedy
from controller.control.rollout import Observed
from controller.daemon.engine import Engine
from controller.daemon.store import Store
from tests.support.bench import START
from tests.support.configs import config


@pytest.mark.parametrize("shadow", [False, True])
@pytest.mark.parametrize("far", [{}, {"fra": 90}], ids=["no distance", "beyond max_distance"])
def test_traffic_to_a_site_out_of_reach_is_shown_and_gets_replicas(tmp_path, far, shadow):
    nodes = {"paris": {"distances": {"ams": 5} | far}, "warsaw": {"distances": {"fra": 5}}}
    settings = config(access_nodes=nodes, max_distance=50, rollout={"confirm": False})
    engine, loops = Engine(settings, Store(tmp_path), shadow=shadow), set()
    names = engine.loop.names
    shares = {0: (np.arange(2), np.array([[0.6], [0.4]]))}
    measured = Measured.nothing(names)._replace(shares=shares, by_site=np.array([[True], [False]]))
    for now in START + 10 * np.arange(60):
        engine.sample(np.array([[1000.0], [100.0]]), now - 10, measured)
        engine.retire(now, now)
        loops.add(engine.loop)
        if round := engine.decide(Observed.unheard(names), None, True, now).round:
            engine.decide(Observed.unheard(names), Answer(round, greedy(round.problem)), False, now)

    view, _ = engine.report(now)
    assert view.load[:, 0] == pytest.approx([600, 500])
    assert view.differences["not_followed"].tolist() == [True, False]
    assert (view.load <= 100 * view.ready).all()
    assert not view.network.links.dense(view.wanted)[0, 1], "no split names it"
    assert len(loops) == 1
