"""The default method: one subproblem for each content, and a master problem over them."""
