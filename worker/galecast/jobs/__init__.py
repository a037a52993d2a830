"""Runs that end: setting up, replaying, rebuilding, recovering and sending files."""
