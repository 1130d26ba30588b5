import numpy as np

from tests.support.bench import Bench

AMS = 0


def test_the_order_of_an_offline_site_stands_long_after_the_scale_down_delay():
    bench = Bench(rollout={"scale_down_delay": "1m"}).run([1000, 1000], 60)
    ordered = bench.held[AMS].copy()
    bench.fleet.online[AMS] = False
    bench.run([1000, 1000], 60)
    assert np.array_equal(bench.view.desired[AMS], ordered)
    assert np.array_equal(bench.held[AMS], ordered)
