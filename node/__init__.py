"""The agents, their links and timers, and the worker process that hosts them."""
