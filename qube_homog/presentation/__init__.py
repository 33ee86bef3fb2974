"""Tables, figures, animation, the scope and exports."""
