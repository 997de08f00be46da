"""Tables, saved fits and files for other programs."""
