"""What made the shared networks' weights. It is not in the wheel, and it needs jax and optax: see `make network`."""
