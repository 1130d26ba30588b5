"""Where replicas go and how traffic is split among them."""
