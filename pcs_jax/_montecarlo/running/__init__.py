"""Cutting a study into steps, and running them on the devices."""
