"""Finding a design. Whatever is found here is only a proposal until it is proved."""
