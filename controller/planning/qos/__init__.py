"""Where a latency guarantee needs a copy (Tang and Xu).

The methods:

- `default`: a dynamic program if the service is blind or the network is a tree. Otherwise greedy,
  then branch and cut. It runs until the optimum is proven.
- `exact`: the paper's integer program, in HiGHS.
- `L-greedy-insert`, `L-greedy-delete`, `L-better-greedy`: the paper's heuristics with L levels of
  backtracking, as in `1-better-greedy`. Time grows as nodes to the power 2L + 2. The bound is that
  of `lp`.
- `lp`: the bound of the paper's linear program, with a plan rounded from it.

For a blind service only, `storage-dp`, `update-rule` and `combined-dp` find the least storage,
update and combined cost. Their plans are all priced by `alpha`.
"""
