"""Everything that leaves the process: which addresses may be reached, and the one HTTP client."""
