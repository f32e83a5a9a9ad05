"""The stochastic subgradient method."""
