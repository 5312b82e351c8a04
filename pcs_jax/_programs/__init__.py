"""Compiled programs that outlive the process. They are only ever a short cut."""
