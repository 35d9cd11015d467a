"""Is a model any good? Comparisons, checks and tests."""
