"""The default quantile levels. On their own, so that reading the settings does not load the compiler."""

LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
