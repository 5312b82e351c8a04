"""Bounded minimisation through optax, with implicit derivatives."""
