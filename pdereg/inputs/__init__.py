"""From what a user passes to checked rows that are located in the domain."""
