"""Tables as people save them: observations, results and earlier runs in; runs out."""
