"""The demo: the real daemon and a simulated fleet, joined by an embedded broker."""
