"""Checking a configuration against what its sensors really send."""
