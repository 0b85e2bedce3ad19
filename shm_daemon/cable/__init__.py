"""Cable mechanics, the search for a cable's modes, and the tracker that follows them."""
