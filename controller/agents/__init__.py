"""The programs that obey the controller: one beside each proxy, and one at each site."""
