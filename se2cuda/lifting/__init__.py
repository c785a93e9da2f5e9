"""From the plane to SE(2), and back."""
