"""Where a latency guarantee needs a copy (Tang and Xu)."""
