"""The one scaling loop behind every solver; docs/architecture.md describes it."""
