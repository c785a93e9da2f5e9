"""One scaling loop. Each solver gives it a proximal step for either side of the plan."""
