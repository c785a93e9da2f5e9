"""All that lifts images, solves on SE(2), and comes back."""
