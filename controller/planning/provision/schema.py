"""The provisioning planner's input and answer."""

from collections.abc import Iterator
from dataclasses import dataclass

from pydantic import Field

from controller.formats.validation import ValidationIssue
from controller.planning.inputs import Amount, Input, Whole, over, strangers
from controller.planning.plans import OfflinePlan


class SiteOffer(Input):
    capacity: Amount | None = None
    """The request rate that the site can serve. Unset: no limit."""
    startup_cost: Amount = 0.0
    """For using the site at all."""
    storage_cost: Amount = 0.0
    """For each unit of size stored."""
    serving_cost: Amount = 0.0
    """For each unit of request rate served."""


class Object(Input):
    size: Amount = 1.0
    max_mean_distance: Amount | None = None
    """Replaces the global limit for this object."""


class Customer(Input):
    distances: dict[str, Amount] = Field(default_factory=dict)
    """By site. A site with no distance is out of reach."""
    demand: dict[str, Amount] = Field(default_factory=dict)
    """Request rate by object."""


class ProvisionProblem(Whole):
    sites: dict[str, SiteOffer] = Field(default_factory=dict)
    objects: dict[str, Object] = Field(default_factory=dict)
    customers: dict[str, Customer] = Field(default_factory=dict)
    max_mean_distance: Amount | None = None
    """For each object, the limit on the distance that its requests travel on average."""
    distance_cost: Amount = 0.0
    """For each unit of request rate and distance."""
    site_defaults: SiteOffer = SiteOffer()
    """Whatever a site leaves unset."""

    def site(self, name: str) -> SiteOffer:
        return over(self.sites[name], self.site_defaults)

    def limit(self, name: str) -> float | None:
        own = self.objects[name].max_mean_distance
        return self.max_mean_distance if own is None else own

    def flaws(self) -> Iterator[ValidationIssue]:
        for key in ("sites", "objects", "customers"):
            if not getattr(self, key):
                yield ValidationIssue((key,), "at least one is needed")
        for name, customer in self.customers.items():
            key_ = ("customers", name)
            yield from strangers((*key_, "distances"), "site", customer.distances, self.sites)
            yield from strangers((*key_, "demand"), "object", customer.demand, self.objects)


@dataclass(frozen=True, kw_only=True)
class ProvisionPlan(OfflinePlan):
    replicas: dict[str, list[str]]
    """The objects stored at each site that is leased."""
    routing: dict[str, dict[str, dict[str, float]]]
    """Request rate by customer, object and site."""

    def loads(self) -> dict[str, dict[str, float]]:
        """The request rate served, by site and object."""
        loads = {site: dict.fromkeys(objects, 0.0) for site, objects in self.replicas.items()}
        for routes in self.routing.values():
            for name, rates in routes.items():
                for site, rate in rates.items():
                    loads[site][name] += rate
        return loads
