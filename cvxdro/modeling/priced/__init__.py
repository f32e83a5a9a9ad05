"""Terms whose worst case is a minimum over multipliers that enter the cost.

Facts about means and `dependence="any"` both turn one term into ordinary means, one for each random
variable, of costs that hold some more variables. Every method then takes those as decisions.
"""
