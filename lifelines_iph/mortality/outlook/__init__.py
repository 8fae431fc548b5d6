"""What both forecasters answer: rates at any age, paths, and life tables from them."""
