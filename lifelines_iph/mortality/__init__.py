"""Human Mortality Database files and the Lee-Carter benchmark."""
