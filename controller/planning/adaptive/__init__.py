"""Which renditions to store where (Buchholz and Buchholz).

The methods:

- `default`: greedy ranking; then a price on each site's storage, by column generation, for a bound
  and a better plan; then exact exchanges between a few sites at a time. It stops at a gap of 0.2%,
  or of 0.5% once it no longer gains. Small inputs go to `exact`.
- `exact`: a mixed-integer program, in HiGHS.
- `plain-ranking`: the paper's order of replicas by their gain for each GB, worked out once.
- `greedy-ranking`: the same, with the gains worked out again after each replica.
"""
