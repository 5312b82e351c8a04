"""Files written whole, and optional imports. Nothing here imports JAX."""
