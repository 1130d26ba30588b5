"""The placement problem, its verifier and greedy fallback, and the goal made from a plan."""
