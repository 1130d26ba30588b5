"""Access logs as demand: followed live by the access agent, or imported as a trace."""
