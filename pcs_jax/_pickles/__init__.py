"""Pickles as a stored format: what is written, and how what earlier releases wrote is read.

A public class derives from ``Stored``. Its pickle then holds its public name, a version and plain
state, so private code can move. Everything that is particular to a class is in ``formats``.
"""
