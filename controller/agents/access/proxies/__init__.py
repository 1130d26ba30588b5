"""One module for each proxy that the access agent can steer."""
