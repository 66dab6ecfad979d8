"""Reference models, written as a user of emucal would write them."""
