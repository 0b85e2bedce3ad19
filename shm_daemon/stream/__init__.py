"""Sample blocks, their alignment in time, and sliding windows."""
