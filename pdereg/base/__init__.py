"""What every layer uses: arrays, errors, random numbers, and keeping ranks in step."""
