"""`idlecast run`: one command that works only while its host is idle. Linux only."""
