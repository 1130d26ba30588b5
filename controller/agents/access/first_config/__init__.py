"""A first config for the controller and the access agent, from a running HAProxy."""
