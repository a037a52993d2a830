"""Remote services, whose replies are saved in a folder that the reader understands."""
