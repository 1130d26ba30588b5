"""Replaying demand through the control loop."""
