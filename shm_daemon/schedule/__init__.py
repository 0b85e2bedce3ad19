"""From the owner's table of cables to a configuration."""
