"""The modes that the sensors of a deck or pylon share: finding them, following them, and judging their shifts."""
