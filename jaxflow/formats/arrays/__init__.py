"""Images, volumes and grids of numbers."""
