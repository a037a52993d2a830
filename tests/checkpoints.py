"""A farm's whole state, for comparing two farms and for loading one afresh."""

from galecast.farm import checkpoint


def whole_checkpoint(farm):
    """Every section, whether or not it has changed."""
    farm.base_changed, farm.window.actions_changed, farm.window.outages_changed = True, True, True
    farm.has_stored_runs = False
    return checkpoint.dump(farm)
