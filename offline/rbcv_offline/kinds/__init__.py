"""One file for each kind of model, and the table of them."""
