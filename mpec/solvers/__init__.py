"""Newton's method, continuation and Ipopt, on arrays. Knows neither Pyomo nor economics."""
