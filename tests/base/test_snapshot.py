import numpy as np

from controller.base.names import Names
from controller.base.snapshot import carry_over, saved

OLD = Names(("paris", "rome"), ("ams",), ("video", "web"))
NEW = Names(("oslo", "paris"), ("ams",), ("web", "video"))


def test_values_follow_their_names():
    old = {"level": saved([[1, 2], [3, 4]], "node", "content"), "epoch": saved(7)}
    fresh = {"level": saved(np.full((2, 2), -1), "node", "content"), "epoch": saved(0)}
    result = carry_over(old, OLD, fresh, NEW)
    assert result["level"].values.tolist() == [[-1, -1], [2, 1]]
    assert result["epoch"].values == 7


def test_an_array_whose_other_axes_changed_starts_afresh():
    old = {"lags": saved(np.ones((2, 3)), "node", "lag")}
    fresh = {"lags": saved(np.zeros((2, 4)), "node", "lag")}
    assert not carry_over(old, OLD, fresh, NEW)["lags"].values.any()
