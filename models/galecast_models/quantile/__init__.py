"""`online-quantile`: its features, its network with the fitting, and each farm's corrections."""
