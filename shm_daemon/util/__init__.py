"""Small tools that know nothing of cables."""
