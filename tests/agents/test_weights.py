import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agents.access.proxies.weights import reachable, wanted, weights

SHARES = st.dictionaries(
    st.text("abcdefgh", min_size=1, max_size=2),
    st.floats(0, 1) | st.floats(allow_nan=False, allow_infinity=False),
    max_size=60,
)


@given(SHARES)
def test_any_shares_give_whole_weights_within_the_stated_error(raw):
    shares = wanted(raw)
    whole = weights(shares, 256)
    assert all(type(weight) is int and 0 <= weight <= 256 for weight in whole.values())
    for site, share in shares.items():
        assert abs(whole[site] / sum(whole.values()) - share) <= 1 / 256


def test_rounding_noise_gets_no_weight():
    assert weights(wanted({"ams": -1e-12, "fra": 1e-9, "waw": 0.9999999}), 256) == {"waw": 256}


def test_many_small_shares_do_not_crowd_out_a_large_one():
    whole = weights({"big": 0.9} | {str(n): 0.002 for n in range(50)}, 256)
    assert whole["big"] / sum(whole.values()) == pytest.approx(0.9, abs=1 / 256)


@pytest.mark.parametrize("shares", [{}, {"ams": 0.0}, {"ams": -1.0}])
def test_traffic_that_no_site_takes_is_for_the_origin(shares):
    assert wanted(shares) == {"origin": 1}


@pytest.mark.parametrize(
    ("servers", "expected"),
    [
        (["ams", "fra", "origin"], {"ams": 0.75, "fra": 0.25}),
        (["ams", "waw", "origin"], {"ams": 0.75, "origin": 0.25}),
        (["ams", "waw"], {"ams": 1}),
        (["waw"], {}),
    ],
)
def test_a_share_without_a_server_never_goes_to_a_site_outside_the_split(servers, expected):
    assert reachable({"ams": 0.75, "fra": 0.25}, servers) == pytest.approx(expected)
