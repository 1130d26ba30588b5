"""The site agent: keeps the ordered replicas running, and says how many are ready."""
