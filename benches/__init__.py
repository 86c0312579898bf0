"""Tarn's benchmarks. `benches/run` is the way in; each benchmark is a module with a `run` function."""
