"""The algorithms of finite Markov chains, as pure functions of arrays whose last axis is rows."""
