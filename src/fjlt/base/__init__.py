"""What every layer needs: checks, the core and its threads, limits, atomic output, extras."""
