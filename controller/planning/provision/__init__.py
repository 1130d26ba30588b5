"""What to lease and where to store each object (Nguyen, Chou and Boustead).

The methods:

- `default`: small inputs go to `exact`. On others, a price on each site's capacity and lease lets
  every object be placed alone and exactly, which gives the bound. Dives and Benders cuts choose the
  sites, and column generation fits the objects into them. It stops at a gap of 0.2%. Above 3,000
  objects it starts as `cluster`.
- `exact`: the paper's mixed-integer program, in HiGHS.
- `lagrangian`: the paper's relaxation with subgradient steps, and its bound.
- `greedy`: the paper's two-level search, which drops sites and replicas. It places objects one
  after another, so it can run out of nearby capacity and find no plan.
- `greedy-interchange`: the same, but it adds or swaps at both levels when no drop helps.
- `cluster`: chooses the sites for 100 groups of similar objects, then places each object on them.

The greedy methods report only a simple bound, so compare their cost with the bound of `default`.
"""
