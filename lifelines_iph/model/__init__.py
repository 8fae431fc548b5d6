"""The probability model: clocks, links, structures, and the distributions that they define."""
