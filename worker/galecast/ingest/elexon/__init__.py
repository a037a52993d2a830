"""The formats that Elexon and NESO publish."""
