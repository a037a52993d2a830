"""`day-ahead`: a forecast from outlooks, which needs no recent reading; and `climatology`, its baseline."""
