"""Incident controls: overrides that an operator lays over the config of a running daemon."""
