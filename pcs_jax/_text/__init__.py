"""What people read: tables, progress bars and lists of choices. Nothing here imports JAX."""
