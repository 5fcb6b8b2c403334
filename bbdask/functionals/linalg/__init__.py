"""Linear algebra that several families of functionals share."""
