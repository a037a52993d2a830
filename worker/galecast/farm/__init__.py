"""One farm: correction, capacity, revisions and checkpoints. No I/O and no clock."""
