"""`auto` for idle time by a deadline, and for unbroken windows later on. See docs/plans.md."""
