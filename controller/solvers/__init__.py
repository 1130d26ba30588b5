"""The placement methods. Unlike the core, they may read a clock."""
