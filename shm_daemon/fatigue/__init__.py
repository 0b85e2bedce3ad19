"""Stress cycles from a cable's force series, and the damage that they do."""
