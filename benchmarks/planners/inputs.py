"""Seeded inputs for the three planners, as the plain data of their files."""

import numpy as np
from scipy.sparse.csgraph import connected_components

COST_MIXES = {
    # Rough shares of start-up, storage and serving, after the rows of Nguyen et al.'s Table I.
    "startup": (0.85, 0.08, 0.07),
    "storage": (0.03, 0.92, 0.05),
    "serving": (0.05, 0.05, 0.90),
    "mixed": (0.42, 0.40, 0.18),
}
DEVICES = ("tv", "laptop", "phone")


def provision(sites, customers, objects, mix, seed, *, spare=3.0, slack=0.3):
    """Points on a plane, Zipf popularity, and tastes that differ from customer to customer.

    The sites hold `spare` times the demand. The distance limit lies `slack` of the way from the
    least that every object can meet to what the best single site would give.
    """
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (sites + customers, 2))
    distance = np.linalg.norm(places[sites:, None] - places[:sites], axis=2) + 1
    popularity = np.arange(1, objects + 1) ** -0.8
    demand = np.outer(popularity, rng.uniform(0.3, 1.7, customers))
    demand *= rng.lognormal(0, 0.5, demand.shape)
    demand *= 100_000 / demand.sum()
    size = rng.lognormal(3, 0.8, objects)
    capacity = rng.uniform(0.5, 1.5, sites)
    capacity *= spare * demand.sum() / capacity.sum()
    nearest = (demand @ distance.min(axis=1) / demand.sum(axis=1)).max()
    central = (demand.sum(axis=0) @ distance).min() / demand.sum()
    startup, storage, serving = (
        1e6 * share / amount * rng.uniform(0.5, 1.5, sites)
        for share, amount in zip(
            COST_MIXES[mix], (sites / spare, 4 * size.sum(), demand.sum()), strict=True
        )
    )
    return {
        "sites": {
            f"s{i}": {
                "capacity": capacity[i],
                "startup_cost": startup[i],
                "storage_cost": storage[i],
                "serving_cost": serving[i],
            }
            for i in range(sites)
        },
        "objects": {f"o{k}": {"size": size[k]} for k in range(objects)},
        "customers": {
            f"c{j}": {
                "distances": {f"s{i}": distance[j, i] for i in range(sites)},
                "demand": {f"o{k}": demand[k, j] for k in range(objects)},
            }
            for j in range(customers)
        },
        "max_mean_distance": nearest + slack * max(central - nearest, 0.2 * nearest),
    }


def waxman(limit, seed, *, uniform_limits, uniform_storage, nodes=100):
    """Tang and Xu's setting: a square of side 1,000, and 315 links on average for 100 nodes."""
    rng = np.random.default_rng(seed)
    while True:
        places = rng.uniform(0, 1000, (nodes, 2))
        length = np.linalg.norm(places[:, None] - places, axis=2)
        odds = np.triu(np.exp(-length / (0.2 * 1000 * np.sqrt(2))), 1)
        linked = rng.random(odds.shape) < odds * 3.15 * nodes / odds.sum()
        if connected_components(linked, directed=False)[0] == 1:
            break
    limits = rng.uniform(0, 2 * limit, nodes) if uniform_limits else np.full(nodes, limit)
    storage = rng.uniform(0, 2000, nodes) if uniform_storage else np.full(nodes, 1000.0)
    links = [(a, b, length[a, b]) for a, b in zip(*np.nonzero(linked), strict=True)]
    return _qos("aware", storage, limits, links)


def tree(nodes, reach_back, limit, service, seed):
    """Each node hangs from one of the `reach_back` before it, so 1 makes a chain."""
    rng = np.random.default_rng(seed)
    links = [
        (int(rng.integers(max(0, node - reach_back), node)), node, rng.uniform(1, 100))
        for node in range(1, nodes)
    ]
    return _qos(service, rng.uniform(1, 2000, nodes), rng.uniform(0.5, 1.5, nodes) * limit, links)


def _qos(service, storage, limits, links):
    return {
        "origin": "n0",
        "service": service,
        "alpha": 0.5,
        "update_rate": 1,
        "nodes": {
            f"n{v}": {"storage_cost": float(cost), "max_distance": float(limit)}
            for v, (cost, limit) in enumerate(zip(storage, limits, strict=True))
        },
        "links": [[f"n{a}", f"n{b}", float(length)] for a, b, length in links],
    }


def adaptive(sites, objects, renditions, seed, *, storage_share=0.1):
    """A bitrate ladder, and three kinds of device near each site.

    Each site holds about `storage_share` of the catalogue. The origin keeps only the top rendition.
    """
    rng = np.random.default_rng(seed)
    bitrate = 12 * 0.5 ** np.arange(renditions)
    quality = 1 - 0.6 * (np.arange(renditions) / renditions) ** 1.5
    ladder = [f"r{r}" for r in range(renditions)]
    minutes = rng.choice([5, 25, 45, 100], objects) * rng.uniform(0.8, 1.2, objects)
    catalogue = minutes.sum() * 60 * bitrate.sum() / 8000
    places = rng.uniform(0, 1, (sites, 2))
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    popularity = np.arange(1, objects + 1) ** -0.8
    clients = {}
    for site in range(sites):
        rate = popularity * rng.lognormal(0, 0.5, objects) * rng.uniform(1000, 5000)
        clients[f"c{site}"] = {
            "distances": {
                f"s{s}": 0.002 + 0.01 * apart[site, s] for s in apart[site].argsort()[:2]
            },
            "devices": dict(zip(DEVICES, rng.uniform(0.5, 1.5, len(DEVICES)), strict=True)),
            "demand": {f"o{k}": rate[k] for k in range(objects)},
        }
    return {
        "origin": "hub",
        "masters": ladder[:1],
        "renditions": {
            name: {"bitrate": bitrate[r], "quality": quality[r]} for r, name in enumerate(ladder)
        },
        "devices": {
            # A smaller screen gets its full quality from a lower rendition.
            name: {
                "max_bitrate": bitrate[min(top, renditions - 1)],
                "quality": {ladder[r]: quality[r - top] for r in range(top, renditions)},
            }
            for top, name in enumerate(DEVICES)
        },
        "transcodes": [
            [ladder[a], ladder[b], 0.0004 * np.sqrt(bitrate[b])]
            for a in range(renditions)
            for b in range(a + 1, renditions)
        ],
        "objects": {
            f"o{k}": {"minutes": minutes[k], "price": minutes[k] * rng.uniform(0.002, 0.006)}
            for k in range(objects)
        },
        "sites": {
            f"s{s}": {"storage": catalogue * storage_share * rng.uniform(0.5, 1.5)}
            for s in range(sites)
        },
        "links": [["hub", f"s{s}", rng.uniform(0.03, 0.06)] for s in range(sites)]
        + [
            [f"s{a}", f"s{b}", 0.005 + 0.03 * apart[a, b]]
            for a in range(sites)
            for b in range(a + 1, sites)
        ],
        "clients": clients,
    }
