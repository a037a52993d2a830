"""A trading desk's work with the current forecast: local days, bid files, scenarios, and scores at the gate."""
