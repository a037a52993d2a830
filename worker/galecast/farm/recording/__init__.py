"""Recording: the inputs that a farm holds, and what each event changes in them."""
