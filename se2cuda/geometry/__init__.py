"""The group, its metrics and its distances."""
