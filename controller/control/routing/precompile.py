"""One use of each kernel of routing, which compiles it or loads it from the cache."""

import numpy as np

from controller.base.compiled import at_once
from controller.base.compiler import Compiler
from controller.base.links import Links
from controller.control.routing import route
from controller.control.routing.failover import Failover
from controller.control.routing.traffic import measure


def compile_routing() -> None:
    one, links = np.ones((1, 1)), Links.of(np.ones((1, 1)))
    with at_once():
        share = route(
            links=links,
            capacity=one,
            mean=2 * one,
            std=one,
            z=1.0,
            current=one,
            min_shift=0.0,
            bits=one[0],
            bandwidth=one[0] / 2,
        )
        replicas = np.ones((1, 1), np.int64)
        Failover.empty(links, 1).revised(share, one, replicas, one[0], one[0], one[0] > 0)


def compiler() -> Compiler:
    return Compiler(compile_routing, measure)


if __name__ == "__main__":
    compile_routing()
