"""Benchmarks, independent checks and worked examples. The product imports none of them."""
