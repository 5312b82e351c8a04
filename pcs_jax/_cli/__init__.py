"""The pcs-jax command. Only a command that runs imports JAX."""
