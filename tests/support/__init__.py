"""Real parts for the tests, the fault harness and the benchmarks. All of them are on loopback."""
