"""The one linear loop, from which every margin and bound comes."""
