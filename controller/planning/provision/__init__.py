"""What to lease and where to store each object (Nguyen, Chou and Boustead)."""
