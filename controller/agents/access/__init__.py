"""The access agent: counts a node's requests, and makes its proxy follow the split."""
