"""From what has been learned to assignments. `planner` leads, and a policy scores."""
