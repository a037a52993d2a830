"""`online-quantile`: its features, its network, and each farm's corrections."""
