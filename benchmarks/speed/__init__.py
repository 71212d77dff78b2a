"""mpec beside every other way of estimating its models."""
