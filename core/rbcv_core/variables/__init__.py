"""Parameters, random inputs and the expressions that combine them."""
