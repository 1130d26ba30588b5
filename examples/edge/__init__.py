"""A whole CDN on loopback, made of real servers. `make demo-edge` runs it."""
