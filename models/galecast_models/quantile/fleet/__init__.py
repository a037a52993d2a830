"""`fleet`: a farm's forecast, refined by what its neighbours have just done."""
