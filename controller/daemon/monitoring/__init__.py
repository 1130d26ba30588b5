"""Metrics, the HTTP routes and the status page."""
