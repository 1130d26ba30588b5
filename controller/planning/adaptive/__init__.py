"""Which renditions to store where (Buchholz and Buchholz)."""
