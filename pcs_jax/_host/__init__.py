"""Services of the host machine. Nothing here imports JAX or the rest of the package."""
