"""One module for each place where the access agent can count requests."""
