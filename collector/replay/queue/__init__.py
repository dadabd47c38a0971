"""`replay --queue`: the work that a trace's hosts would have finished and wasted under each way of placing jobs."""
