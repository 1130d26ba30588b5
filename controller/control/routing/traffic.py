"""Demand and ready capacity for some contents, and how well a split serves them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.base.arrays import Bools, Floats, Ints

DUST = 1e-6
TOLERANCE = 1e-4
"""Of a site's capacity: a plan that fills a site to the brim is not overloading it."""
MOVE_PRICE = 1e-3
"""The least saving that is worth a move, where the longest trip is 1."""


@dataclass(frozen=True)
class Traffic:
    """A split is [content, node, choice], where a node's choices are its sites, nearest first."""

    site: Ints
    """[node, choice]"""
    length: Floats
    """[node, choice]"""
    usable: Bools
    """[content, node, choice]: in reach, and with a replica ready."""
    capacity: Floats
    """[content, site]"""
    mean: Floats
    """[content, node]"""
    margin: Floats
    """[content, node]: z times the standard deviation."""

    def part(self, contents: Ints) -> "Traffic":
        names = ("usable", "capacity", "mean", "margin")
        return replace(self, **{name: getattr(self, name)[contents] for name in names})

    @cached_property
    def cell(self) -> Ints:
        """[content, node, choice]: the flat index of (content, site)."""
        contents, sites = self.capacity.shape
        cell: Ints = sites * np.arange(contents)[:, None, None] + self.site
        return cell

    @cached_property
    def has_site(self) -> Bools:
        return np.asarray(self.usable.any(axis=2))

    def load(self, split: Floats) -> tuple[Floats, Floats]:
        """Mean and margin at each [content, site]."""
        used = np.flatnonzero(split != 0)
        share, cell, source = split.take(used), self.cell.take(used), used // split.shape[2]
        mean, variance = (
            np.bincount(cell, part, self.capacity.size).reshape(self.capacity.shape)
            for part in (share * self.mean.take(source), (share * self.margin.take(source)) ** 2)
        )
        return mean.astype(np.float64), np.sqrt(variance)

    def full_margin(self, mean: Floats, margin: Floats) -> Floats:
        """The margin that each site would have when full. An empty one is taken to be typical."""
        typical = margin.sum(axis=1, keepdims=True) / (mean.sum(axis=1, keepdims=True) + 1e-100)
        ratio = np.where(mean > self.capacity / 2, margin / (mean + 1e-100), typical)
        full: Floats = np.minimum(ratio, 100) * self.capacity
        return full

    def unserved(self, split: Floats) -> Floats:
        """[content, node]: the share sent to the origin by nodes that have a site to use."""
        short: Floats = (1 - np.einsum("cik->ci", split)) * self.has_site
        return short

    def score(self, split: Floats) -> Floats:
        """[content, goal]: demand not served, squared excess, and distance. Less is better."""
        mean, margin = self.load(split)
        beyond = np.maximum(mean - self.capacity * (1 + TOLERANCE), 0)
        excess = np.maximum(mean + margin - self.capacity * (1 + TOLERANCE), 0)
        lost = (self.unserved(split) * self.mean).sum(axis=1) + 2 * beyond.sum(axis=1)
        risk = (excess**2 / np.maximum(margin + beyond, 1e-300)).sum(axis=1)
        weight = self.mean + DUST * self.capacity.max(axis=1, keepdims=True)
        travel = (np.einsum("cik,ik->ci", split, self.length) * weight).sum(axis=1)
        return np.stack([lost, risk, travel], axis=1)


def margin_slopes(share: Floats, margin: Floats, site_margin: Floats) -> tuple[Floats, Floats]:
    """How fast a site's margin rises and falls with one share. Chords, to err on the safe side."""
    at_most = np.sqrt(site_margin**2 + margin**2 * np.maximum(1 - share**2, 0))
    rise = margin**2 * (1 + share) / np.maximum(at_most + site_margin, 1e-300)
    return rise, margin**2 * share / np.maximum(2 * site_margin, 1e-300)
