"""Transport along paths between walls: the kernel, its checks, and the bridge."""
