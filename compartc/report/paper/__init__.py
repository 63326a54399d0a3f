"""A model written up: as a page, for a manuscript, or in a notebook."""
