"""`taskbell serve`: routes and pages over the engine, with no logic of their own."""
