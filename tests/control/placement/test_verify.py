from dataclasses import replace

import numpy as np
import pytest

from controller.control.placement.problem import Plan
from controller.control.placement.verify import faults
from tests.support.problems import problem

CASE = problem([[1, 2], [np.inf, 1]], [[70], [50]], std=10, slots=3)


def plan(replicas=(1, 1), share=((1, 0), (0, 1)), **changes):
    replicas, share = np.array(replicas)[:, None], np.array(share, float)[:, :, None]
    return replace(Plan(replicas, share, sum(CASE.cost_terms(replicas, share).values())), **changes)


def test_a_sound_plan_has_no_faults_and_costs_what_the_formula_says():
    assert faults(CASE, plan()) == []
    assert plan().cost == pytest.approx(0.005 * 120 + 2 * 10 + 2 * 4)


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (plan(replicas=(1.5, 1)), "not whole: s0/c0"),
        (plan(replicas=(4, 1)), "site over max_replicas: s0"),
        (plan(share=((1.1, -0.1), (0, 1))), "negative share: a0/s1/c0"),
        (plan(share=((1, 0.1), (0, 1))), "sum to more than 1"),
        (plan(share=((1, 0), (0.01, 0.99))), "beyond max_distance: a1/s0/c0"),
        (plan(replicas=(1, 0)), "site with no replica"),
        (plan(share=((0.5, 0.5), (0, 1))), "risk of overload above epsilon: s1/c0"),
        (plan(share=((0.5, 0), (0, 1))), "origin despite room in reach: a0/c0"),
        (plan(share=((np.nan, 0), (0, 1))), "not all finite"),
        (plan(cost=1.0), "the cost is 28.6, not 1"),
        (plan(lower_bound=30.0), "above the cost"),
        (replace(plan(), replicas=np.ones((3, 1))), "have shape (3, 1)"),
    ],
)
def test_each_fault_is_named(bad, fault):
    assert fault in "; ".join(faults(CASE, bad))


def test_limits_for_a_content_are_checked():
    limited = replace(CASE, at_least=np.array([[2], [0]]), at_most=np.array([[3], [0]]))
    assert faults(limited, plan()) == [
        "fewer replicas than the minimum: s0/c0",
        "more replicas than allowed: s1/c0",
    ]


@pytest.mark.parametrize("step", range(3))
def test_overload_at_any_step_of_the_forecast_is_a_fault(step):
    mean = np.repeat(CASE.mean, 3, axis=0)
    mean[step, 1] = 90
    case = replace(CASE, mean=mean, std=np.full_like(mean, 10))
    assert faults(case, plan()) == ["risk of overload above epsilon: s1/c0"]
