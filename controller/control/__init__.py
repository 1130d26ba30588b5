"""The pure core. It has no clock, socket, thread or file, and is handed the time."""
