"""The status page, and the JSON that it and `cdn-controller status` are drawn from."""
