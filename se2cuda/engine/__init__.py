"""The one method behind every solver. Start at solve.py; docs/architecture.md has the reasons."""
