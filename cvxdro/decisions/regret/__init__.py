"""Minimax regret: R(x) = max over comparators y and distributions P of E_P [f(x, ξ) − f(y, ξ)]."""
