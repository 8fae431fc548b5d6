"""Finding the best optimum: the EM, the starts, the descent and the race."""
