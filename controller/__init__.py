"""Replica placement and request redirection for a self-run CDN."""
